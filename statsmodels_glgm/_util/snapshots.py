"""Keeping results as they were when their model is fitted again.

statsmodels' models remember their latest fit, and results read them. So before a
refit, earlier results are given a copy of the model as they knew it.
"""

from __future__ import annotations

import copy
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

_RESULTS_OF: WeakKeyDictionary[Any, WeakSet[Any]] = WeakKeyDictionary()


def shallow(instance: Any) -> Any:
    """Copy without the pickling hooks, which would evaluate the formula again."""
    twin = object.__new__(type(instance))
    vars(twin).update(vars(instance))
    return twin


def model_copy(model: Any) -> Any:
    twin = shallow(model)
    twin.data = shallow(model.data)
    for name, value in vars(model).items():
        if isinstance(value, list):
            setattr(twin, name, list(value))
        elif isinstance(value, partial) and value.args[:1] == (
            model,
        ):  # a patched method
            setattr(twin, name, partial(value.func, twin))
    if "family" in vars(model):
        twin.family = copy.copy(model.family)
    return twin


def watch(results: Any) -> None:
    _RESULTS_OF.setdefault(results.model, WeakSet()).add(results)


def release(model: Any) -> None:
    """Call this before changing what a model remembers."""
    for results in _RESULTS_OF.pop(model, ()):
        results.model = model_copy(model)
        watch(results)
