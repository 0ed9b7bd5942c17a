"""From statsmodels' families and links to the likelihoods that can be fitted."""

from __future__ import annotations

import copy
from typing import Any

from statsmodels.genmod import families

from .. import likelihoods

# Matched by exact name: statsmodels derives Probit and CLogLog from Logit, and a
# user's subclass may redefine anything.
_LIKELIHOODS: dict[tuple[str, str], type[likelihoods.Likelihood]] = {
    ("Gaussian", "Identity"): likelihoods.Gaussian,
    ("Binomial", "Logit"): likelihoods.BinomialLogit,
    ("Binomial", "Probit"): likelihoods.BinomialProbit,
    ("Binomial", "CLogLog"): likelihoods.BinomialCLogLog,
    ("Binomial", "LogLog"): likelihoods.BinomialLogLog,
    ("Poisson", "Log"): likelihoods.Poisson,
    ("NegativeBinomial", "Log"): likelihoods.NegativeBinomial,
    ("Gamma", "Log"): likelihoods.Gamma,
}


LINKS = {
    "logit": families.links.Logit,
    "probit": families.links.Probit,
    "cloglog": families.links.CLogLog,
    "loglog": families.links.LogLog,
    "cauchy": families.links.Cauchy,
    "log": families.links.Log,
    "identity": families.links.Identity,
    "sqrt": families.links.Sqrt,
    "inverse_power": families.links.InversePower,
    "inverse_squared": families.links.InverseSquared,
}


def link_name(link: families.links.Link) -> str:
    name = type(link).__name__
    if name == "Power":
        return f"power({link.power:g})"
    return next((key for key, kind in LINKS.items() if kind.__name__ == name), name)


def usual_links(family: families.Family, has_effects: bool) -> list[str]:
    if isinstance(family, families.Binomial):
        return ["logit", "probit", "cloglog", "loglog"]
    if has_effects:
        raise ValueError(
            f"A GLGM of the {type(family).__name__} family has only one link, so there "
            "is nothing to compare. Try compare_links on the plain GLM."
        )
    if isinstance(family, families.InverseGaussian):
        return ["inverse_squared", "inverse_power", "log", "identity"]
    if isinstance(family, families.Gaussian | families.Gamma):
        return ["identity", "log", "inverse_power"]
    return ["log", "sqrt", "identity"]


def own_family(family: Any) -> families.Family:
    """Return a private copy, since statsmodels stores the trials on the family."""
    if family is None:
        return families.Gaussian()
    if not isinstance(family, families.Family):
        raise TypeError(
            "family must be an instance of a statsmodels family, such as "
            f"sm.families.Binomial() with its parentheses; got {family!r}."
        )
    family = copy.copy(family)
    if isinstance(family, families.Binomial):
        family.n = 1
    return family


def family_and_link(family: families.Family) -> tuple[str, str]:
    """The names under which a supported family and link are known."""
    name, link = type(family).__name__, type(family.link).__name__
    is_stock = all(
        type(part).__module__.startswith("statsmodels.")
        for part in (family, family.link)
    )
    links = [known for of, known in _LIKELIHOODS if of == name]
    for known in links:
        if is_stock and known.lower() == link.lower():
            return name, known
    if links and is_stock:
        remedy = (
            f"Its supported links are {', '.join(links)}: for example "
            f"sm.families.{name}(link=sm.families.links.{links[0]}())."
        )
    else:
        supported = ", ".join(dict.fromkeys(of for of, _ in _LIKELIHOODS))
        remedy = f"Use one of statsmodels' own {supported}, with one of its own links."
    raise UnsupportedFamilyError(
        f"GLGM does not support the {name} family with the {link} link. {remedy}"
    )


def likelihood_of(family: families.Family) -> likelihoods.Likelihood:
    return _LIKELIHOODS[family_and_link(family)]()


class UnsupportedFamilyError(ValueError, NotImplementedError):
    """A valid statsmodels family that has no likelihood here."""
