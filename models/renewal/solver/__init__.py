"""Kernels that integrate the hidden events out of a renewal likelihood.

They know the interval law only as a table of its log density. Each module builds on those before
it: `legendre`, `table`, `panels`, `quadrature`, `outline`, `gap`, `pieces`, `history`, `stretch`,
`terms`. A function named `pull_x` is the adjoint of `x`. docs/renewal.md has the mathematics.
"""
