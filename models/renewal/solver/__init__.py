"""Kernels that integrate the hidden events out of a renewal likelihood.

They know the interval law only as a table of its log density. Each module builds on those before
it: `quadrature`, `tabulated_law`, `galerkin`, `history`, `terms`. A function named `pullback_x` is
the adjoint of `x`. docs/renewal.md has the mathematics.
"""
