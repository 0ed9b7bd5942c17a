"""What to say beside an R² that is missing or negative."""

from __future__ import annotations

from ..fits.base import Fit
from ..fits.plain import PlainFit
from . import variance
from .zhang import Explained

# What rounds to zero in a printed percentage needs no explaining.
_NEGATIVE = -0.005


def of_tails(share: Explained, name: str) -> str:
    distance = share.convention.distance
    finding = (
        f"{name} is not given: with distance={distance!r}, most of it comes from the "
        "far tails of the posterior, as happens with clumped counts."
    )
    if distance == "deviance" or share.by_deviance().is_ruled_by_tails:
        return f"{finding} Use cross_validate to judge the model."
    return f"{finding} With distance='deviance' it is {share.by_deviance().value:.3f}."


def of_share(share: Explained, name: str) -> list[str]:
    if share.is_ruled_by_tails:
        return [of_tails(share, name)]
    if share.value >= _NEGATIVE or isinstance(share.full, PlainFit):
        return []
    if not isinstance(share.reduced, PlainFit):
        return [
            f"{name} is negative, which is no error: without the covariates the latent "
            "effects take their place and follow the data more closely. It does not say "
            "that the covariates are useless; see their tests."
        ]
    advice = " See distance='deviance'." * (share.convention.distance != "deviance")
    return [
        f"{name} is negative: the posterior of some fitted means is wider than the "
        f"spread of the data about their overall mean.{advice}"
    ]


def of_piepho(fit: Fit, fixed: float, residual: str | None) -> list[str]:
    if fixed >= _NEGATIVE:
        return []
    if variance.rests_on_fitted_means(fit, residual):
        cause = (
            "the residual variance on the link scale is large in rows of small mean, and "
            "the covariates create such rows, while no per-row effect holds the variation "
            "that they explain"
        )
    else:
        cause = "the latent effects have more variance with the covariates than without"
    return [
        f"Piepho's fixed share is negative, which is no error: {cause}. It does not say "
        "that the covariates are useless; see nakagawa_r2."
    ]
