"""Records: what was seen, and when anyone was watching. Nothing here imports PyMC."""
