"""statsmodels' GLM, with results that carry the mixins."""

from __future__ import annotations

import functools
from inspect import signature
from typing import Any

from statsmodels.genmod import families
from statsmodels.genmod import generalized_linear_model as stock

from .extension import extend_quietly, pearson_scale
from .fits.families import own_family
from .fits.plain import is_quasi
from .inputs.options import refuse_unknown


class GLM(stock.GLM):
    """statsmodels' GLM, whose results have the R² measures and the diagnostics.

    It takes the same arguments. The results are those of `extend`, with one more
    difference: Wald tests in quasi fits use Student's t unless ``use_t=False``.
    """

    def __init__(
        self,
        endog: Any,
        exog: Any,
        family: families.Family | None = None,
        offset: Any = None,
        exposure: Any = None,
        freq_weights: Any = None,
        var_weights: Any = None,
        missing: str = "none",
        **kwargs: Any,
    ) -> None:
        known = [
            *self._kwargs_allowed,
            "n_trials",
            "eval_env",
            *signature(GLM).parameters,
        ]
        refuse_unknown(kwargs, known, "GLM")
        weights = freq_weights, var_weights
        super().__init__(
            endog,
            exog,
            own_family(family),
            offset,
            exposure,
            *weights,
            missing,
            **kwargs,
        )

    _estimate_x2_scale = pearson_scale

    @functools.wraps(stock.GLM.fit)
    def fit(self, *args: Any, **kwargs: Any) -> Any:
        given = signature(stock.GLM.fit).bind(self, *args, **kwargs).arguments
        results = extend_quietly(super().fit(*args, **kwargs))
        inner = results._results
        inner.model = self
        if given.get("use_t") is None and is_quasi(self.family, inner._dispersion):
            inner.use_t = isinstance(inner._dispersion, str)
        return results
