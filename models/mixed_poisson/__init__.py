"""The mixed Poisson process: the simplest Cox process."""
