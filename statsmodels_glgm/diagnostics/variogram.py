"""The empirical variogram of residuals, and its distribution under the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse
from scipy.spatial import KDTree

from .._util.arrays import FloatArray, IntArray, blocks, distinct_rows, totaller
from ..fitted.base import DiagnosableFit
from ..fitted.latent import LatentFit
from ..latent.sites import region_width
from . import scores
from .correlation import FEWEST_SIMULATIONS, SiteScores

_MOST_PAIRS = 300_000
_FEWEST_PAIRS = 10

Simulator = Callable[[np.random.Generator, int], FloatArray]


@dataclass(frozen=True)
class Pairs:
    """Pairs of sites in distance classes; `averager` takes pairs to class means."""

    first: IntArray
    second: IntArray
    averager: sparse.csr_array
    distance: FloatArray
    count: IntArray

    def semivariance(self, values: FloatArray) -> FloatArray:
        """Of site values in columns, with a column each."""
        result = np.empty((len(self.count), values.shape[1]))
        for part in blocks(values.shape[1], len(self.first), cells=1 << 21):
            some = np.ascontiguousarray(values[:, part])
            result[:, part] = self.averager @ (
                0.5 * (some[self.first] - some[self.second]) ** 2
            )
        return result


def find_pairs(sites: FloatArray, bins: int, max_distance: float | None) -> Pairs:
    n = len(sites)
    if n * (n - 1) // 2 <= _MOST_PAIRS:
        first, second = np.triu_indices(n, 1)
    else:
        # Random pairs are nearly all far apart, so near neighbours are added.
        neighbours = KDTree(sites).query(sites, k=1 + max(1, _MOST_PAIRS // (2 * n)))[1]
        near = np.column_stack(
            [np.indices(neighbours.shape)[0].ravel(), neighbours.ravel()]
        )
        both = np.sort(
            np.vstack(
                [near, np.random.default_rng(0).integers(n, size=(_MOST_PAIRS // 2, 2))]
            ),
            axis=1,
        )
        first, second = both[distinct_rows(both)[0]].T
    distance = np.linalg.norm(sites[first] - sites[second], axis=1)
    longest = min(
        max_distance or region_width(sites) / 2, 1.001 * distance.max(initial=1e-300)
    )
    # Classes widen with distance, since short distances say most about a field.
    group = (np.sqrt(distance / longest) * bins).astype(np.intp)
    wanted = (group < bins) & (first != second)
    count = np.bincount(group[wanted], minlength=bins)
    merged, pending = np.zeros(bins, dtype=np.intp), 0
    for k in range(1, bins):  # a sparse class joins the next
        pending += count[k - 1]
        closes = pending >= _FEWEST_PAIRS and count[k:].sum() >= _FEWEST_PAIRS
        merged[k], pending = merged[k - 1] + closes, 0 if closes else pending
    if merged[-1] < 1:
        remedy = "Raise max_distance, which is in the units of coords."
        if wanted.all() or len(first) < 4 * _FEWEST_PAIRS:
            remedy = f"It takes about a dozen locations, and there are {n}."
        raise ValueError(
            f"There are too few pairs of locations for a variogram. {remedy}"
        )
    group = merged[group[wanted]]
    count = np.bincount(group)
    averager = sparse.csr_array((1 / count[group], (group, np.arange(len(group)))))
    return Pairs(
        first[wanted], second[wanted], averager, averager @ distance[wanted], count
    )


@dataclass(frozen=True)
class Semivariances:
    pairs: Pairs
    observed: FloatArray
    #: What the model could have given, in columns.
    simulated: FloatArray
    pvalue: float


def _scores(
    fit: DiagnosableFit, used: IntArray, site: IntArray, lost: int
) -> scores.Scores:
    if not isinstance(fit, LatentFit):
        return scores.with_site_effects(fit, used, site)
    if lost:
        raise ValueError(
            f"coords is missing in {lost} rows, whose latent effects the others share. "
            "Fit the model without those rows."
        )
    return scores.of_latent(fit)


def _on_link_scale(
    fit: DiagnosableFit, sites: SiteScores, used: IntArray
) -> tuple[FloatArray, Simulator]:
    """Pooled observations less the covariates' part, and what simulates their like."""
    pool, weights = totaller(sites.site), fit.obs.total_weights[used, None]
    mass = pool @ weights
    expected = pool @ (weights * fit.inverse_link(fit.fixed_part)[used, None]) / mass

    def pooled(y: FloatArray) -> FloatArray:
        observed = fit.family.empirical_link(
            pool @ (weights * y[used]) / mass, mass, fit.scale
        )
        return observed - fit.family.link(expected)

    values = pooled(fit.obs.y[:, None])
    if isinstance(fit, LatentFit):
        return values, lambda rng, size: pooled(fit.simulate(rng, size))
    # Sites of little effort vary more, so values are swapped in units of their spread.
    noise = 1 / (mass * fit.family.weights(expected))
    centred = values - values.mean()
    design = np.hstack([np.ones_like(noise), noise])
    sd = np.sqrt(design @ optimize.nnls(design, centred[:, 0] ** 2)[0] + 1e-300)[
        :, None
    ]
    return (
        values,
        lambda rng, size: sd * rng.permuted(np.tile(centred / sd, size), axis=0),
    )


def semivariances(
    fit: DiagnosableFit,
    coords: FloatArray,
    on_link_scale: bool,
    bins: int,
    max_distance: float | None,
    size: int | None,
    rng: np.random.Generator,
) -> Semivariances:
    """Without a `size`, the test takes as many simulations as its verdict needs."""
    is_located = np.isfinite(coords).all(axis=1)
    used = np.flatnonzero((fit.obs.total_weights > 0) & is_located)
    first, site = distinct_rows(coords[used])
    pairs = find_pairs(coords[used][first], bins, max_distance)
    found = _scores(fit, used, site, int(np.sum(~is_located)))
    sites = SiteScores(found, site, coords[used][first], max_distance)
    pvalue, size = sites.pvalue(rng, size), size or FEWEST_SIMULATIONS
    values, simulate = sites.residuals[:, None], sites.simulated_residuals
    sill = 1.0 if on_link_scale else max(float(values.var()), 1e-300)
    if on_link_scale:
        values, simulate = _on_link_scale(fit, sites, used)  # type: ignore[assignment]
    simulated = np.empty((len(pairs.count), size))
    for part in blocks(size, len(coords), cells=1 << 19):
        simulated[:, part] = pairs.semivariance(simulate(rng, part.stop - part.start))
    return Semivariances(
        pairs, pairs.semivariance(values)[:, 0] / sill, simulated / sill, pvalue
    )


def model_semivariance(fit: LatentFit, distance: FloatArray) -> FloatArray | None:
    """That of the field and any nugget."""
    structure, values = fit.problem.structure, fit.values
    if structure.field is None:
        return None
    nugget = (
        structure.nugget.level_covariance(values).item() if structure.nugget else 0.0
    )
    return nugget + structure.field.semivariance(values, distance)
