"""Inference for many series that share parameters."""
