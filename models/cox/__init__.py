"""Cox processes: Poisson given a random intensity."""
