"""Estimating, fitting and filling with `CorrelatedIntervals`."""
