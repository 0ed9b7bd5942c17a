"""What to say beside an R² that is missing or negative."""

from __future__ import annotations

from ..fitted.plain import PlainFit
from .variance import Variances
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
        other = share.by_deviance()
        further = (
            [] if other.is_ruled_by_tails else of_share(other, f"{name} by deviance")
        )
        return [of_tails(share, name), *further]
    if share.value >= _NEGATIVE or isinstance(share.full, PlainFit):
        return []
    if not isinstance(share.reduced, PlainFit):
        return [
            f"{name} is negative, which is no error: without the covariates the latent "
            "effects take their place, and that of some of the noise, and follow the data "
            "more closely. It does not say "
            "that the covariates are useless; see their tests."
        ]
    advice = " See distance='deviance'." * (share.convention.distance != "deviance")
    return [
        f"{name} is negative: the posterior of some fitted means is wider than the "
        f"spread of the data about their overall mean.{advice}"
    ]


def of_piepho(full: Variances, null: Variances) -> list[str]:
    if 1 - full.total / null.total >= _NEGATIVE:
        return []
    growth = full.residual["residual"] - null.residual["residual"]
    if growth > (full.total - null.total) / 2:
        cause = (
            "the residual variance on the link scale is larger with the covariates. For "
            "counts it is about 1 / mean, and covariates create rows of small mean, which "
            "outweighs what they explain where no per-row effect is large"
        )
    else:
        cause = "the latent effects have more variance with the covariates than without"
    return [
        f"Piepho's fixed share is negative, which is no error: {cause}. It does not say "
        "that the covariates are useless; see nakagawa_r2."
    ]
