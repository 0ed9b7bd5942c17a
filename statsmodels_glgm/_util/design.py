"""The column space of a design matrix, judged whatever the columns' units."""

from __future__ import annotations

import numpy as np

from .arrays import FloatArray, IntArray

_DEPENDENT = 1e-11


def _unit_columns(exog: FloatArray) -> FloatArray:
    largest = np.abs(exog).max(axis=0, initial=0.0)
    scaled = exog / np.where(largest > 0, largest, 1.0)
    return scaled / np.maximum(np.linalg.norm(scaled, axis=0), 1.0)


def first_dependent_column(exog: FloatArray) -> tuple[int, IntArray] | None:
    """The first column that earlier ones reproduce, and the ones that do it."""
    triangle = np.asarray(np.linalg.qr(_unit_columns(exog), mode="r"))
    heights = np.zeros(exog.shape[1])
    heights[: len(triangle)] = np.abs(triangle.diagonal())
    for j in np.flatnonzero(heights < _DEPENDENT)[:1]:
        recipe = np.linalg.solve(triangle[:j, :j], triangle[:j, j])
        return int(j), np.flatnonzero(np.abs(recipe) > 1e-8)
    return None


def independent_columns(exog: FloatArray) -> IntArray:
    kept = np.arange(exog.shape[1])
    while found := first_dependent_column(exog[:, kept]):
        kept = np.delete(kept, found[0])
    return kept


def spans(exog: FloatArray, other: FloatArray) -> bool:
    """Whether every column of `other` is a combination of those of `exog`."""
    basis, _ = orthonormal_basis(exog)
    other = _unit_columns(other)
    return bool(np.abs(other - basis @ (basis.T @ other)).max(initial=0.0) < 1e-8)


def has_constant(exog: FloatArray) -> bool:
    return spans(exog, np.ones((len(exog), 1)))


def without_columns(exog: FloatArray, columns: IntArray) -> FloatArray:
    """Drop columns, but keep a constant if they were carrying one."""
    rest = np.delete(exog, columns, axis=1)
    if has_constant(exog) and not has_constant(rest):
        return np.column_stack([np.ones(len(exog)), rest])
    return rest


def orthonormal_basis(exog: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return ``basis`` and ``to_coef``, where ``basis = exog @ to_coef``."""
    kept = independent_columns(exog)
    basis, triangle = np.linalg.qr(exog[:, kept])
    to_coef = np.zeros((exog.shape[1], len(kept)))
    to_coef[kept] = np.linalg.inv(triangle)
    return basis, to_coef
