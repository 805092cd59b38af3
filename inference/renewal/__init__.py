"""Inference for renewal processes."""
