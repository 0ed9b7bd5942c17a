"""The empirical variogram of residuals, and its distribution under the model."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from ..arrays import FloatArray, IntArray, blocks, distinct_rows
from ..fits.base import DiagnosableFit
from ..fits.latent import LatentFit
from ..latent.structure import region_width
from . import residuals

_MOST_PAIRS = 300_000
_FEWEST_PAIRS = 10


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


def find_pairs(
    sites: FloatArray, bins: int, max_distance: float | None, rng: np.random.Generator
) -> Pairs:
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
            np.vstack([near, rng.integers(n, size=(_MOST_PAIRS // 2, 2))]), axis=1
        )
        first, second = both[distinct_rows(both)[0]].T
    distance = np.linalg.norm(sites[first] - sites[second], axis=1)
    longest = max_distance or region_width(sites) / 2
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
        raise ValueError(
            "There are too few pairs of locations for a variogram. Raise max_distance, "
            "which is in the units of coords."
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

    @property
    def pvalue(self) -> float:
        """By rank of the summed squares of standardised departures."""
        curves = np.column_stack([self.observed, self.simulated])
        centred = curves - curves.mean(axis=1, keepdims=True)
        sizes = ((centred / np.maximum(centred.std(axis=1), 1e-300)[:, None]) ** 2).sum(
            axis=0
        )
        return float(np.mean(sizes >= sizes[0]))


def semivariances(
    fit: DiagnosableFit,
    coords: FloatArray,
    on_link_scale: bool,
    bins: int,
    max_distance: float | None,
    size: int,
    rng: np.random.Generator,
) -> Semivariances:
    """Pool the rows at each location, then permute or simulate."""
    used = np.flatnonzero((fit.obs.total_weights > 0) & np.isfinite(coords).all(axis=1))
    first, site = distinct_rows(coords[used])
    pool = sparse.csr_array(
        (np.ones(len(used)), (site, used)), (len(first), len(coords))
    )
    weights = fit.obs.total_weights[:, None]
    mass = pool @ weights

    def link_residuals(y: FloatArray) -> FloatArray:
        expected = pool @ (weights * fit.inverse_link(fit.fixed_part)[:, None]) / mass
        observed = residuals.empirical_link(fit, pool @ (weights * y) / mass, mass)
        return observed - fit.family.link(expected)

    if on_link_scale:
        values = link_residuals(fit.obs.y[:, None])
    else:
        values = (pool @ residuals.quantile(fit, rng) / np.sqrt(np.bincount(site)))[
            :, None
        ]
    pairs = find_pairs(coords[used][first], bins, max_distance, rng)
    simulated = np.empty((len(pairs.count), size))
    for part in blocks(size, len(coords), cells=1 << 22):
        width = part.stop - part.start
        if on_link_scale and isinstance(fit, LatentFit):
            others = link_residuals(fit.simulate(rng, width))
        else:
            others = rng.permuted(np.tile(values, width), axis=0)
        simulated[:, part] = pairs.semivariance(others)
    return Semivariances(pairs, pairs.semivariance(values)[:, 0], simulated)


def model_semivariance(fit: LatentFit, distance: FloatArray) -> FloatArray | None:
    """That of the field and any nugget."""
    field, values = fit.problem.structure.field, fit.values
    if field is None:
        return None
    correlation = field.kernel_at(values).correlation(distance / values["phi"])
    return values.get("tau2", 0.0) + values["sigma2"] * (1 - correlation)
