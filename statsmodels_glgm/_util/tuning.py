"""The sizes at which the package changes from one algorithm to another."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """The sizes at which one algorithm takes over from another that is slower there.

    Apart from `most_exact_sites`, `most_exact_points` and `most_pairs_for_refit`, none
    changes what is estimated, so results on either side of a size agree to within their
    numerical error. Users never set them. A test passes smaller ones to
    ``GLGM._with_tuning``, so that a model small enough to have an independent answer takes
    the route of a large one.

    A name that starts with ``most_`` is the largest size for the first algorithm. One that
    ends in ``_from`` is the smallest size for the second.
    """

    # The solver

    #: Up to this many sites, ``approx="auto"`` keeps the exact covariance.
    most_exact_sites: int = 3000
    #: Up to this many units, a term with a dense precision always takes the dense solver.
    most_units_always_dense: int = 300
    #: Up to this many, it does so too if there are no more units than effects.
    most_units_often_dense: int = 1500
    #: From this many nodes of a Vecchia field, an incomplete Cholesky factor is tried first.
    incomplete_factor_from: int = 4000

    # The search for the maximum

    #: Up to this many units, several starts are tried. Rival maxima are a trait of small
    #: surveys, where looking for them is also cheap.
    most_units_for_restarts: int = 1500
    #: From this many sites, the search starts from a pilot fit to a tenth of them.
    pilot_from: int = 15_000
    #: From this many units, factorisations are most of the work. EP and the sampler then
    #: make do with fewer of them.
    costly_from: int = 500
    #: From this many units, Newton's method for the mode reuses an earlier factorisation.
    reuse_factors_from: int = 150
    #: From this many units, the search for a mode starts from the latest latent effects.
    warm_start_from: int = 10_000
    #: Up to this many sites times squared neighbours, Vecchia's approximation is checked with
    #: twice the neighbours. Above it that would cost more than the fit did, so half as many
    #: again are tried.
    most_pairs_for_doubling: int = 12_000_000
    #: Up to this many, a fit that fails that check takes more neighbours by itself.
    most_pairs_for_refit: int = 300_000_000

    # Monte Carlo

    #: Up to this many nearly Gaussian units, the log-likelihood is by bridge sampling, and
    #: otherwise by path sampling.
    most_bridged_units: int = 400
    #: From this many effects or units, a nearly Gaussian posterior gets shorter chains.
    short_chains_from: int = 20_000
    #: From this many rows, Monte Carlo errors are tiny, and are estimated from fewer batches.
    few_batches_from: int = 10_001
    #: Up to this many latent effects, the mixture under a prior keeps its factorisations.
    most_cached_effects: int = 600

    # Prediction

    #: Up to this many points are drawn exactly, and more by Vecchia's approximation.
    most_exact_points: int = 3000
    #: From this many cells, regional figures take their intervals from a sample of them.
    sampled_cells_from: int = 20_000
    #: That sample starts with about this many cells, and grows if it is too small.
    cells_in_first_sample: int = 10_000
    #: Up to this many effects and units, the sparse solver predicts with dense matrices.
    most_dense_effects: int = 3500

    # Arithmetic

    #: About this many rows make one piece, whose arrays fit in the processor's cache.
    rows_per_piece: int = 2048
    #: The likelihood of many draws is computed in tiles of about this many numbers.
    numbers_per_tile: int = 1 << 16
    #: From this many rows, compiled exponentials repay the time to load Numba.
    compiled_rows_from: int = 3000
    #: The same holds from this many if the units are independent, and so need no draws.
    compiled_independent_rows_from: int = 50_000
    #: It holds for a covariance matrix from this many pairs of points.
    compiled_pairs_from: int = 1_000_000
    #: It holds for a map under a prior from this many pairs of a cell and a site, in all of
    #: the mixture's components.
    compiled_map_pairs_from: int = 40_000_000
    #: From this many units, the dense solver's products in the sampler, which are then most
    #: of its work, are in single precision.
    single_precision_from: int = 300
    #: Joint draws come in batches of about this many numbers.
    numbers_per_batch: int = 10_000_000
    #: Joint draws that involve at least this many numbers in all use two threads.
    two_threads_from: int = 8_000_001
    #: From this many units, so does the Monte Carlo work of the sparse solver.
    threaded_units_from: int = 8000
