"""Inference for pairwise interaction processes."""
