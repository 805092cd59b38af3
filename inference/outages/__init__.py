"""Silences too long for the process."""
