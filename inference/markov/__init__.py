"""Markov chains on the points in the gaps."""
