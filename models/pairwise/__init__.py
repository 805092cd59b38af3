"""Pairwise interaction processes."""
