"""Factorisations: `matrix` for dense matrices, and `multifrontal` for sparse ones.

The sparse Cholesky factor follows the elimination order that `dissection` finds.
"""
