"""Maximum likelihood by Monte Carlo."""
