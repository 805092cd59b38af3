"""Estimators, posterior sampling, and draws of what was missed."""
