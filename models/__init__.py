"""Point processes: each one's density, PyTensor ops, PyMC model and simulation."""
