"""Many series that share the parameters of one process."""
