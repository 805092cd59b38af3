"""Intervals whose normal scores are an autoregression."""
