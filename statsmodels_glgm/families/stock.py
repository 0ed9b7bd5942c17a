"""From the family that a user gives to the one that the package works with."""

from __future__ import annotations

import copy
from typing import Any

from statsmodels.genmod import families as stock

from .base import Family
from .binomial import Binomial
from .gamma import Gamma
from .gaussian import Gaussian
from .inverse_gaussian import InverseGaussian
from .links import LINKS
from .negative_binomial import NegativeBinomial
from .poisson import Poisson
from .tweedie import Tweedie

_OURS = (Gaussian, Binomial, Poisson, NegativeBinomial, Gamma, InverseGaussian, Tweedie)
# What a user's subclass of one of statsmodels' families may have redefined.
_REDEFINABLE = ("weights", "deviance", "resid_dev", "_resid_dev", "loglike")


class _Unknown(Family):
    """A user's own statsmodels family, of which only the moments are known."""

    fitted_links = ()


def own_family(family: Any, trials: Any = 1) -> stock.Family:
    """Return a private copy, since statsmodels stores a model's trials on its family."""
    if family is None:
        return stock.Gaussian()
    if not isinstance(family, stock.Family):
        raise TypeError(
            "family must be an instance of a statsmodels family, such as "
            f"sm.families.Binomial() with its parentheses; got {family!r}."
        )
    family = copy.copy(family)
    if isinstance(family, stock.Binomial):
        family.n = trials
    return family


def adopted(family: Any) -> Family:
    """The package's form of a family, which has the same link and variance function."""
    family = own_family(family)
    if isinstance(family, Family):
        return family
    kinds = (kind for kind in _OURS if isinstance(family, kind.__bases__[0]))
    ours: Any = object.__new__(next(kinds, _Unknown))
    vars(ours).update(vars(family), original=family, variance=family.variance)
    if not type(family).__module__.startswith("statsmodels."):
        vars(ours).update(
            {k: getattr(family, k) for k in _REDEFINABLE if hasattr(family, k)}
        )
    return ours


def for_glgm(family: Any) -> Family:
    ours = adopted(family)
    if ours.has_kernel:
        return ours
    links = [LINKS[name].__name__ for name in ours.fitted_links]
    if links and ours.link_name not in ours.fitted_links:
        remedy = (
            f"Its supported links are {', '.join(links)}: for example "
            f"sm.families.{ours.name}(link=sm.families.links.{links[0]}())."
        )
    else:
        supported = ", ".join(kind.__name__ for kind in _OURS if kind.fitted_links)
        remedy = f"Use one of statsmodels' own {supported}, with one of its own links."
    raise UnsupportedFamilyError(
        f"GLGM does not support the {ours.name} family with the "
        f"{type(ours.link).__name__} link. {remedy}"
    )


def pack_family(family: Family) -> Any:
    """Plain values for one of statsmodels' families; any other is pickled as it is."""
    if family.original is None:
        return family
    link, alpha = LINKS[family.link_name].__name__, getattr(family, "alpha", None)
    return {"name": family.name, "link": link, "alpha": alpha}


def unpack_family(state: Any) -> stock.Family:
    if not isinstance(state, dict):
        return state
    extra = {} if state["alpha"] is None else {"alpha": state["alpha"]}
    return getattr(stock, state["name"])(getattr(stock.links, state["link"])(), **extra)


def variance_polynomial(variance: object) -> tuple[float, float] | None:
    """The linear and quadratic coefficients, if the variance is such a polynomial."""
    kind = type(variance)
    if kind is stock.varfuncs.VarianceFunction:
        return 0.0, 0.0
    if kind is stock.varfuncs.Binomial:
        return 1.0, -1.0
    if kind is stock.varfuncs.NegativeBinomial:
        return 1.0, vars(variance)["alpha"]
    if kind is stock.varfuncs.Power:
        return {0: (0.0, 0.0), 1: (1.0, 0.0), 2: (0.0, 1.0)}.get(
            vars(variance)["power"]
        )
    return None


class UnsupportedFamilyError(ValueError, NotImplementedError):
    """A valid statsmodels family that has no likelihood here."""
