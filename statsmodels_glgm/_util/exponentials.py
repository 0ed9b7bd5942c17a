"""The exponentials on which large fits and maps spend most of their time.

Without AVX-512, NumPy takes them one at a time, and these loops are five times as quick.
But loading Numba takes longer than a small fit does, so only large work asks for them.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np

from .arrays import FloatArray
from .compiled import elementwise

#: Keeps an exponential finite at the wild points that a search may try.
LARGEST_EXPONENT = 200.0
_IS_LARGE = ContextVar("is_large", default=False)
# The first has trailing zeros, so that its whole multiples are exact (Cody and Waite 1980).
_LOG_2_HEAD, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
# Added to a whole number, this leaves the exponent of that power of two in the lowest bits.
_TO_EXPONENT = 1.5 * 2.0**52 + 1023
# Taylor series, from the highest power: of exp(r), and of 2 artanh(s) / s in s squared.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))


@contextmanager
def large_work(is_large: bool = True) -> Iterator[None]:
    """Whether this thread is to use the loops. The answers differ only by rounding."""
    token = _IS_LARGE.set(is_large)
    try:
        yield
    finally:
        _IS_LARGE.reset(token)


def _power_of_two(k: float) -> float:
    bits = np.float64(k + _TO_EXPONENT).view(np.int64) << 52
    return np.int64(bits).view(np.float64)


def _exp(x: float) -> float:
    # Beyond these the answer is zero or infinite. NaN passes both tests.
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    k = np.rint(x * (1 / _LOG_2_HEAD))
    r, total = x - k * _LOG_2_HEAD - k * _LOG_2_REST, 0.0
    for coefficient in _EXP_SERIES:
        total = total * r + coefficient
    # In two factors, as the whole power may be out of range.
    half = np.rint(k / 2)
    return total * _power_of_two(half) * _power_of_two(k - half)


@elementwise(_exp, _power_of_two)
def _exp_loop(x: FloatArray, found: FloatArray) -> None:
    for i in range(len(x)):
        found[i] = _exp(x[i])


@elementwise(_exp, _power_of_two)
def _expit_loop(x: FloatArray, found: FloatArray) -> None:
    for i in range(len(x)):
        found[i] = 1 / (
            1 + _exp(LARGEST_EXPONENT if -x[i] > LARGEST_EXPONENT else -x[i])
        )


@elementwise(_exp, _power_of_two)
def _softplus_loop(x: FloatArray, found: FloatArray) -> None:
    for i in range(len(x)):
        found[i] = _exp(-abs(x[i]))
    for i in range(len(x)):
        # The log of 1 + t is taken about that of one or of two, whichever is nearer.
        t = found[i]
        doubled = 1.0 if t > math.sqrt(2) - 1 else 0.0
        s, total = (t - doubled) / (t + 2 + doubled), 0.0
        for coefficient in _LOG_SERIES:
            total = total * (s * s) + coefficient
        found[i] = (x[i] if x[i] > 0 else 0.0) + (doubled * math.log(2) + s * total)


def _suits_loops(x: Any) -> bool:
    return _IS_LARGE.get() and type(x) is np.ndarray and x.dtype == float and x.ndim > 0


def _by(loop: Callable[[FloatArray, FloatArray], None], x: FloatArray) -> FloatArray:
    found = np.empty(x.shape)
    loop(x.ravel(), found.ravel())
    return found


def exp(x: FloatArray) -> FloatArray:
    return _by(_exp_loop, x) if _suits_loops(x) else np.exp(x)


def safe_exp(x: FloatArray) -> FloatArray:
    return exp(np.minimum(x, LARGEST_EXPONENT))


def expit(x: FloatArray) -> FloatArray:
    return _by(_expit_loop, x) if _suits_loops(x) else 1 / (1 + safe_exp(-x))


def softplus(x: FloatArray) -> FloatArray:
    if _suits_loops(x):
        return _by(_softplus_loop, x)
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))
