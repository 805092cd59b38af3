import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from scipy import stats

import pointgap as pg
from pointgap.models.cox.likelihood import leave_one_out, log_kernel
from pointgap.models.design.binned import ObservedBins
from pointgap.observations.counts import histogram_of

import references
from support import COX_CASES, cox_of


def _arguments(counts, mu0, sigma2, beta):
    histogram = histogram_of(counts)
    seen = ObservedBins.of(histogram)
    return [
        seen.counts,
        np.log(np.broadcast_to(mu0, len(counts)))[histogram.observed],
        seen.steps,
        sigma2,
        beta,
    ]


@pytest.mark.parametrize("case", COX_CASES)
def test_reference_cases(case):
    counts = pg.Counts(case["counts"])
    assert pg.loglik(counts, cox_of(case)) == pytest.approx(case["loglik"], abs=case["tolerance"])
    terms = leave_one_out(*_arguments(counts, case["mu0"], case["sigma2"], case["beta"]))
    assert terms.sum() == pytest.approx(case["sum_log_leave_one_out"], abs=case["tolerance"])


_REGIME = {
    "mu0": st.sampled_from([0.02, 0.3, 4.0, 60.0]),
    "sigma2": st.sampled_from([1e-4, 0.1, 1.0, 3.0]),
    "beta": st.sampled_from([0.003, 0.1, 1.0, 8.0]),
    "seed": st.integers(0, 9),
}


@given(**_REGIME)
def test_the_filter_matches_a_fixed_fine_grid(mu0, sigma2, beta, seed):
    process = pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta)
    counts = pg.simulate(process, (0, 20), seed=seed).hide(5, 8)
    assume(counts.to_series().max() < 500)  # Past that, the fixed grid is too coarse.
    expected = references.cox_smoother(counts.to_series().values, mu0, sigma2, beta, nodes=1201)[0]
    assert pg.loglik(counts, process) == pytest.approx(expected, abs=1e-6 * 16)


@given(**(_REGIME | {"mu0": st.sampled_from([0.05, 4.0, 1e3, 1e6])}))
def test_the_gradient_matches_finite_differences(mu0, sigma2, beta, seed):
    counts = pg.simulate(
        pg.LogGaussianCox(mu0=mu0, sigma2=sigma2, beta=beta), (0, 30), seed=seed
    ).hide(5, 8)
    direction, step = np.random.default_rng(seed).normal(size=26), 1e-4
    arguments, derivatives = _arguments(counts, mu0, sigma2, beta), np.zeros(28)
    log_kernel(*arguments, derivatives)

    def at(shift, stretch_sigma2, stretch_beta):
        means = np.ones(30)
        means[histogram_of(counts).observed] = mu0 * np.exp(shift * direction)
        return pg.loglik(
            counts,
            pg.LogGaussianCox(
                mu0=means, sigma2=sigma2 * np.exp(stretch_sigma2), beta=beta * np.exp(stretch_beta)
            ),
            progressbar=False,
        )

    differences = [(at(*move) - at(*-move)) / (2 * step) for move in step * np.eye(3)]
    ours = [derivatives[:-2] @ direction, derivatives[-2] * sigma2, derivatives[-1] * beta]
    assert ours == pytest.approx(differences, rel=1e-3, abs=3e-3)


@pytest.mark.parametrize("outlier", [9, 40, 900])
@pytest.mark.parametrize("beta", [0.01, 1.0])
def test_leaving_out_a_bin_matches_hiding_it_even_for_an_outlier(beta, outlier):
    counts, process = (
        pg.Counts([outlier, 3, None, 5, 0, outlier, 4, 6]),
        pg.LogGaussianCox(mu0=4, sigma2=0.5, beta=beta),
    )
    whole = pg.loglik(counts, process)
    expected = [whole - pg.loglik(counts.hide(i, i), process) for i in (0, 1, 3, 4, 5, 6, 7)]
    assert leave_one_out(*_arguments(counts, 4, 0.5, beta)) == pytest.approx(expected, abs=1e-5)


def test_without_a_field_the_counts_are_poisson_and_exposure_scales_the_mean():
    counts = pg.Counts([5, None, 2], exposure=[1, 1, 0.25])
    expected = stats.poisson.logpmf([5, 2], [4, 1]).sum()
    assert pg.loglik(counts, pg.LogGaussianCox(mu0=4, sigma2=0)) == pytest.approx(expected)
    assert pg.loglik(counts, pg.LogGaussianCox(mu0=4, sigma2=1e-12, beta=1)) == pytest.approx(
        expected
    )


def test_a_zero_is_evidence_and_a_missing_count_is_not():
    process = pg.LogGaussianCox(mu0=5, sigma2=0.2, beta=0.5)
    missing = pg.loglik(pg.Counts([5, np.nan, 6]), process)
    every = [pg.loglik(pg.Counts([5, n, 6]), process) for n in range(60)]
    assert missing == pytest.approx(np.logaddexp.reduce(every), abs=1e-7)
    assert every[0] < missing - 3


def test_a_field_too_slow_for_the_filter_is_refused():
    with pytest.raises(pg.DataError, match="too slowly"):
        pg.loglik(pg.Counts([1, 2, 1]), pg.LogGaussianCox(mu0=1, sigma2=1, beta=1e-12))
