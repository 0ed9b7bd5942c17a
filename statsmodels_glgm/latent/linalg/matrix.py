"""Thin BLAS and LAPACK calls on C-ordered arrays.

NumPy and SciPy each ship a BLAS with its own threads, and alternating between
the two makes them fight for the cores. Large products all go through SciPy's.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.linalg import blas, lapack

from ..._util.arrays import FloatArray
from ..._util.errors import NumericalError

INDEFINITE = (
    "The covariance matrix is not positive definite to working precision. Try a "
    "rougher covariance, such as 'exponential'; a covariance of your own must be "
    "valid in the dimension of coords."
)


def matmul(a: FloatArray, b: FloatArray) -> FloatArray:
    """``a @ b`` for a matrix `a`, without copying transposed views."""
    if not (a.size and b.size):
        return a @ b
    a_view, flip_a = (a, 1) if a.flags.f_contiguous else (a.T, 0)
    if b.ndim == 1:
        return blas.dgemv(1.0, a_view, b, trans=1 - flip_a)
    b_view, flip_b = (b, 1) if b.flags.f_contiguous else (b.T, 0)
    return blas.dgemm(1.0, b_view, a_view, trans_a=flip_b, trans_b=flip_a).T


def cholesky(matrix: FloatArray) -> FloatArray:
    """Overwrite a symmetric matrix with its lower factor, in Fortran order."""
    factor, info = lapack.dpotrf(matrix.T, lower=1, overwrite_a=1)
    if info or not np.isfinite(factor.diagonal()).all():
        raise NumericalError(INDEFINITE)
    return factor


def cholesky_upper_in_place(matrix: FloatArray) -> None:
    """The same for the upper triangle of a Fortran-ordered matrix."""
    _, info = lapack.dpotrf(matrix, overwrite_a=1)
    if info or not np.isfinite(matrix.diagonal()).all():
        raise NumericalError(INDEFINITE)


def semidefinite_cholesky(matrix: FloatArray) -> FloatArray:
    """Factorise after raising the diagonal by about a part in a billion."""
    for jitter in (1e-9, 1e-7, 1e-5):
        raised = matrix.copy()
        np.fill_diagonal(raised, matrix.diagonal() * (1 + jitter))
        try:
            return cholesky(raised)
        except NumericalError:
            continue
    raise NumericalError(INDEFINITE)


def cholesky_solve(factor: FloatArray, b: FloatArray) -> FloatArray:
    return lapack.dpotrs(factor, b, lower=1)[0] if b.size else b


def cholesky_inverse(factor: FloatArray) -> FloatArray:
    lower = lapack.dpotri(factor, lower=1)[0]
    inverse = np.add(lower, lower.T, order="C")
    np.fill_diagonal(inverse, lower.diagonal())
    return inverse


def lower_inverse(factor: FloatArray) -> FloatArray:
    return lapack.dtrtri(factor, lower=1)[0]


def lower_dot(factor: FloatArray, b: FloatArray, transpose: bool = False) -> FloatArray:
    """``factor @ b``, or ``factor.T @ b``."""
    if b.flags.f_contiguous and not b.flags.c_contiguous:
        return blas.dtrmm(1.0, factor, b, lower=1, trans_a=transpose)
    return blas.dtrmm(1.0, factor, b.T, side=1, lower=1, trans_a=not transpose).T


def lower_solve(
    factor: FloatArray, b: FloatArray, transpose: bool = False
) -> FloatArray:
    """Solve ``factor @ x = b``, or ``factor.T @ x = b``."""
    return blas.dtrsm(1.0, factor, b.T, side=1, lower=1, trans_a=not transpose).T


def gaussian_sampler(
    covariance: FloatArray, tolerance: float
) -> Callable[[np.random.Generator, int], FloatArray]:
    """Return what draws columns from a Gaussian of any rank; overwrites `covariance`."""
    n = len(covariance)
    if covariance.diagonal().max() <= tolerance:
        return lambda rng, size: np.zeros((n, size))
    factor, pivots, rank, _ = lapack.dpstrf(
        covariance.T, tol=tolerance, lower=1, overwrite_a=1
    )
    factor[rank:, rank:] = 0.0
    unpivot = np.argsort(pivots)
    return lambda rng, size: lower_dot(factor, rng.standard_normal((n, size)))[unpivot]
