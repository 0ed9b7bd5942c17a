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

#: Keeps an exponential finite at the extreme points that an optimiser may try.
LARGEST_EXPONENT = 200.0
_IS_LARGE = ContextVar("is_large", default=False)
# These add up to log(2). The first has trailing zero bits, so that its whole multiples are
# exact (Cody and Waite 1980).
_LOG_2_HEAD, _LOG_2_REST = 0.6931471803691238, 1.9082149292705877e-10
# Added to a whole number, this leaves the exponent of that power of two in the lowest bits.
_TO_EXPONENT = 1.5 * 2.0**52 + 1023
# Taylor series, from the highest power: of exp(r), and of 2 artanh(s) / s in s squared.
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_LOG_SERIES = tuple(2 / (2 * k + 1) for k in range(9, -1, -1))


@contextmanager
def large_work(is_large: bool = True) -> Iterator[None]:
    """Make this thread use the compiled loops within the block, if `is_large`.

    A part of large work is large too. The answers differ from NumPy's only by rounding.
    """
    token = _IS_LARGE.set(is_large or _IS_LARGE.get())
    try:
        yield
    finally:
        _IS_LARGE.reset(token)


def _power_of_two(k: float) -> float:
    """Return ``2**k`` for a whole number `k`, by writing the exponent bits of a float."""
    bits = np.float64(k + _TO_EXPONENT).view(np.int64) << 52
    return np.int64(bits).view(np.float64)


def _exp(x: float) -> float:
    """Return ``exp(x)`` by arithmetic that the compiler can vectorise.

    With ``x = k log(2) + r`` for the nearest whole ``k``, it is ``2**k`` times the Taylor
    series of ``exp(r)``.
    """
    # Beyond these the answer is zero or infinite. NaN passes both tests.
    x = -746.0 if x < -746.0 else x
    x = 710.0 if x > 710.0 else x
    k = np.rint(x * (1 / _LOG_2_HEAD))
    r, total = x - k * _LOG_2_HEAD - k * _LOG_2_REST, 0.0
    for coefficient in _EXP_SERIES:
        total = total * r + coefficient
    # The power is applied in two factors, as 2**k itself may be out of range.
    half = np.rint(k / 2)
    return total * _power_of_two(half) * _power_of_two(k - half)


@elementwise(_exp, _power_of_two)
def _exp_loop(x: FloatArray, out: FloatArray) -> None:
    """Write ``exp(x)`` to `out`, in a loop that the compiler can vectorise."""
    for i in range(len(x)):
        out[i] = _exp(x[i])


@elementwise(_exp, _power_of_two)
def _expit_loop(x: FloatArray, out: FloatArray) -> None:
    """Write ``1 / (1 + exp(-x))`` to `out`, with the exponent capped to stay finite."""
    for i in range(len(x)):
        out[i] = 1 / (1 + _exp(LARGEST_EXPONENT if -x[i] > LARGEST_EXPONENT else -x[i]))


@elementwise(_exp, _power_of_two)
def _softplus_loop(x: FloatArray, out: FloatArray) -> None:
    """Write ``max(x, 0) + log(1 + t)`` to `out`, where ``t = exp(-|x|)``.

    The log is ``log(c) + 2 artanh(s)`` with ``s = (1 + t - c) / (1 + t + c)``. Here ``c`` is
    1 or 2, whichever makes ``s`` smaller, so that a short series is enough.
    """
    for i in range(len(x)):
        out[i] = _exp(-abs(x[i]))
    for i in range(len(x)):
        t = out[i]
        doubled = 1.0 if t > math.sqrt(2) - 1 else 0.0
        s, total = (t - doubled) / (t + 2 + doubled), 0.0
        for coefficient in _LOG_SERIES:
            total = total * (s * s) + coefficient
        out[i] = (x[i] if x[i] > 0 else 0.0) + (doubled * math.log(2) + s * total)


def _suits_loops(x: Any) -> bool:
    """Return True within `large_work`, if `x` is a plain array of float64."""
    return _IS_LARGE.get() and type(x) is np.ndarray and x.dtype == float and x.ndim > 0


def _apply_loop(
    loop: Callable[[FloatArray, FloatArray], None], x: FloatArray
) -> FloatArray:
    """Apply a compiled elementwise loop to an array of any shape."""
    out = np.empty(x.shape)
    loop(x.ravel(), out.ravel())
    return out


def exp(x: FloatArray) -> FloatArray:
    """Return ``exp(x)``: by the compiled loop within `large_work`, and otherwise by NumPy."""
    return _apply_loop(_exp_loop, x) if _suits_loops(x) else np.exp(x)


def safe_exp(x: FloatArray) -> FloatArray:
    """Return ``exp(x)``, with `x` capped at `LARGEST_EXPONENT` so that it stays finite."""
    return exp(np.minimum(x, LARGEST_EXPONENT))


def expit(x: FloatArray) -> FloatArray:
    """Return the logistic function, ``1 / (1 + exp(-x))``, which here is never exactly 0."""
    return _apply_loop(_expit_loop, x) if _suits_loops(x) else 1 / (1 + safe_exp(-x))


def softplus(x: FloatArray) -> FloatArray:
    """Return ``log(1 + exp(x))`` without overflow.

    The logit and the negative binomial log-likelihoods are written in terms of it.
    """
    if _suits_loops(x):
        return _apply_loop(_softplus_loop, x)
    return np.maximum(x, 0.0) + np.log1p(np.exp(-np.abs(x)))
