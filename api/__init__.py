"""Fit a point process to a record with holes in it, and say what happened in the holes.

The names listed here are the public interface. They load on first use, so that building a record
does not wait for PyMC.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
