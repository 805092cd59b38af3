"""Inference for log-Gaussian Cox processes."""
