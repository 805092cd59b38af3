"""A whole layer of `StructuralCox`: Harvey's stochastic cycle, with a period of 11 bins."""

import numpy as np

from pointgap.models.distributions import LogNormal
from pointgap.models.structural.components import Component, decaying, penalised
from pointgap.models.structural.layers import LAYERS

PERIOD = 11


class DampedCycle(Component):
    """a(t) cos λt + b(t) sin λt, whose covariance is cycle_sd² exp(-h / cycle_scale) cos λh."""

    switch = "cycle"
    times = ("cycle_scale",)
    shown_in = "cycle"

    def priors(self, bins, week):
        return {"cycle_sd": penalised(0.5), "cycle_scale": LogNormal(np.log(3 * PERIOD), 1.0)}

    def is_on(self, switch, is_open):
        return bool(switch)

    def transition(self, xp, values, bins):
        return [decaying(xp, 1 / values["cycle_scale"], values["cycle_sd"])]

    def loading(self, series):
        angles = 2 * np.pi * np.arange(len(series)) / PERIOD
        return np.column_stack([np.cos(angles), np.sin(angles)])


LAYERS["cycle"] = DampedCycle()
