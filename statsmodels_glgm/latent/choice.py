"""Choosing the solver for a structure."""

from __future__ import annotations

from .base import Solver
from .dense import DenseSolver
from .structure import Structure


def choose_solver(structure: Structure) -> Solver:
    return DenseSolver(structure)
