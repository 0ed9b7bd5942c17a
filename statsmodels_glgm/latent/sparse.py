"""The sparse solver, for grouped effects, Markov fields and Vecchia's approximation.

It works on the vector ``u`` of the effects at every term's nodes, with ``f = Z u`` for a
sparse matrix ``Z`` of loadings. The prior precision ``Q`` of ``u`` is sparse, with a block
for each term. So is the posterior precision ``H = Q + Z'WZ = L L'``, from which ::

    Sigma = Z H^-1 Z',    C = Z L^-T,    log det(I + K W) = log det H - log det Q.

Variances and gradients need ``H^-1`` only where ``H`` may be non-zero, which is its
*pattern*. Arrays over ``u`` are in elimination order.

If a block has linear constraints, inverses and determinants are taken in the subspace in
which those hold (see `linalg.constrained`).

The classes implement the solver interface of `base`, through which inference sees the latent
effects. The units' effects ``f`` have the prior ``N(0, K)``. Multiplying that by a likelihood
factor ``exp(b'f - f'Wf / 2)`` gives the posterior ``N(m, Sigma)``, with ``m = K alpha``. Its
draws are ``m + C z``, for standard normal ``z``. ``dK`` is the derivative of ``K`` in one
unconstrained parameter; the log-likelihood's gradient needs its products.

A *projection* is the posterior of the effects at some points, for prediction. Those effects
are ``u`` times kriging weights, which are the points' *features*, plus an independent kriging
error, the *noise*. An argument `in_node_space` holds values of ``u``. A matrix on the pattern
is stored as a vector, and a *slot* is an index into that.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from .._util.arrays import FloatArray, IntArray, Points, added_up, along_rows, blocks
from .._util.tuning import Tuning
from .base import (
    ConditionalGaussian,
    LatentPrior,
    PointProjection,
    Projection,
    Solver,
    UnitProjection,
)
from .blocks.base import Block, BlockPrior, KrigingWeights
from .linalg.constrained import ConstrainedFactor, Constraints
from .linalg.incomplete import IncompletePattern
from .linalg.pattern import Pattern
from .linalg.stacks import roots_of_sums
from .linalg.stages import exact_pattern
from .structure import Structure
from .sums import TermSums
from .terms.base import NEGLIGIBLE, Term
from .terms.effects import Effects

# Kriging weights and covariances are computed for this many points at a time.
_POINTS_AT_ONCE = 4096
# The number of draws of a sum's kriging error, which gives its standard deviation to 2%.
_ERROR_DRAWS = 1000


def _incidence(
    columns: IntArray, width: int, values: FloatArray | None = None
) -> sparse.csr_array:
    """Return a sparse matrix whose row ``i`` has ``values[i]`` in the columns ``columns[i]``.

    It has `width` columns. The values default to ones.
    """
    pointers = np.arange(0, columns.size + 1, columns.shape[1])
    entries = np.ones(columns.size) if values is None else values.ravel()
    return sparse.csr_array((entries, columns.ravel(), pointers), (len(columns), width))


def _unit_coordinates(
    structure: Structure, blocks: list[Block]
) -> tuple[FloatArray, Block | None]:
    """Return the units' coordinates for nested dissection, and the block that gave them.

    If no block offers any, they are ranks in an order that keeps the levels of nested
    factors together.
    """
    ranks = {b: rank for b in blocks if (rank := b.dissection_rank(structure))}
    if ranks:
        source = min(ranks, key=ranks.__getitem__)
        return source.unit_coordinates(), source
    finest_first = sorted(structure.terms, key=lambda term: -len(term.nodes))
    order = np.lexsort([term.index for term in finest_first])
    return np.argsort(order)[:, None].astype(float), None


def _pattern_of(
    blocks: list[Block], links: sparse.csr_array, centres: FloatArray, tuning: Tuning
) -> Pattern:
    """Return the pattern of ``H``, for an incomplete factor if one suits or else the exact.

    An incomplete factor suits one large Vecchia field, perhaps with a nugget and smooths, but
    not groups that span sites. Each row of `links` marks a set of effects that ``H`` links,
    and `centres` has each effect's coordinates.
    """
    field = max(blocks, key=lambda block: (block.is_approximate, block.size))
    if field.is_approximate and field.size >= tuning.incomplete_factor_from:
        priorities = [block.elimination_priority(field) for block in blocks]
        known = [priority for priority in priorities if priority is not None]
        if len(known) == len(blocks):
            return IncompletePattern(links, centres, np.hstack(known))
    return exact_pattern(sparse.csr_array(links.T @ links), centres)


class UnitDesign:
    """The matrix ``Z``, whose row i has ``loadings[i]`` in the columns ``effects[i]``."""

    def __init__(self, effects: IntArray, loadings: FloatArray, size: int) -> None:
        # Every unit needs some variance, which a user's term may not give it.
        loadings[~loadings.any(axis=1), 0] = NEGLIGIBLE * np.abs(loadings[:, 0]).max()
        self.loadings = loadings
        self.incidence = _incidence(effects, size, loadings)
        self.transpose = sparse.csr_array(self.incidence.T)
        a, b = np.tril_indices(effects.shape[1])
        #: The product of each pair of a unit's loadings, in the order of its slots.
        self.products = loadings[:, a] * loadings[:, b]


class SparseSolver(Solver):
    """The terms' blocks, the matrix ``Z``, and the sparsity pattern of ``H = Q + Z'WZ``.

    Attributes
    ----------
    incidence, incidence_transpose
        ``Z``, of shape (units, effects), and ``Z'``.
    unit_effects, unit_loadings
        The columns and the values of each row's entries in ``Z``.
    unit_slots, unit_products
        A row for each unit, with a column for each pair of its effects: the pair's slot in
        the pattern, and the product of its two loadings.
    pair_counts
        How often each such pair occurs in a symmetric matrix: 1 on the diagonal, and else 2.
    """

    uses_one_core = True

    def __init__(self, structure: Structure, neighbors: int | None) -> None:
        """Build the blocks and ``Z``, and choose the elimination order, once for a fit.

        `neighbors` is the size of Vecchia's conditioning sets, or None for no approximation.
        """
        self.structure = structure
        self.blocks = blocks = [term.block(neighbors) for term in structure.terms]
        *starts, size = np.cumsum([0, *(block.size for block in blocks)])
        block_starts = list(zip(blocks, starts, strict=True))
        members = np.hstack([block.members + start for block, start in block_starts])
        incidence = _incidence(members, size)
        cliques = [
            _incidence(block.cliques + start, size) for block, start in block_starts
        ]
        links = sparse.vstack([incidence, *cliques], format="csr", dtype=bool)
        counts = np.maximum(incidence.sum(axis=0), 1)[:, None]
        coordinates, source = _unit_coordinates(structure, blocks)
        means = incidence.T @ coordinates / counts
        centres = np.vstack(
            [b.centres(means[k : k + b.size], source) for b, k in block_starts]
        )
        self.pattern = pattern = _pattern_of(blocks, links, centres, structure.tuning)
        for block, start in block_starts:
            block.attach(pattern, pattern.rank[start : start + block.size])
        members = pattern.rank[members]
        loadings = np.hstack([block.loadings for block in blocks], dtype=float)
        self.unit_effects = members
        self.design = UnitDesign(members, loadings, pattern.size)
        a, b = np.tril_indices(members.shape[1])
        self.unit_slots = pattern.slots(members[:, a], members[:, b])
        self.pair_counts = np.where(a == b, 1.0, 2.0)

    @property
    def route(self) -> str:
        """The classes of the blocks and the pattern, which a fit records for bug reports."""
        blocks = ", ".join(type(block).__name__ for block in self.blocks)
        return f"sparse, with {blocks} and {type(self.pattern).__name__}"

    def prior(self, values: dict[str, float]) -> SparsePrior:
        """Return the prior ``N(0, Z Q^-1 Z')`` at these covariance parameters."""
        return SparsePrior(self, values)


class SparsePrior(LatentPrior):
    """The prior ``K = Z Q^-1 Z'``. `precision` holds ``Q`` on the solver's pattern."""

    def __init__(self, solver: SparseSolver, values: dict[str, float]) -> None:
        """Assemble ``Q``, ``log det Q`` and any constraints from the blocks' priors."""
        self.solver = solver
        self.structure = solver.structure
        self.values = values
        #: Each block's prior, and the positions of its effects.
        self.parts = [(block.prior(values), block.positions) for block in solver.blocks]
        self.precision = np.zeros(solver.pattern.n_entries)
        for part, _ in self.parts:
            part.add_precision(self.precision)
        self.logdet = sum(part.logdet for part, _ in self.parts)
        constrained = [(p.constraints, at) for p, at in self.parts if p.constraints]
        self.constraints = (
            Constraints.joined(constrained, solver.pattern.size)
            if constrained
            else None
        )
        self.design = solver.design
        if any(part.loadings is not None for part, _ in self.parts):
            loadings = [
                block.loadings if part.loadings is None else part.loadings
                for block, (part, _) in zip(solver.blocks, self.parts, strict=True)
            ]
            self.design = UnitDesign(
                solver.unit_effects, np.hstack(loadings), solver.pattern.size
            )

    @cached_property
    def design_derivatives(self) -> list[tuple[int, slice, FloatArray]]:
        """The derivatives of the loadings that depend on a parameter.

        Each has the parameter's position, the columns of the loadings, and their derivative.
        """
        names = self.structure.parameter_names
        derivatives = []
        start = 0
        for block, (part, _) in zip(self.solver.blocks, self.parts, strict=True):
            columns = slice(start, start + block.members.shape[1])
            changes = part.loading_derivatives().items()
            derivatives += [(names.index(k), columns, change) for k, change in changes]
            start = columns.stop
        return derivatives

    def _design_changes(self) -> Iterator[tuple[int, sparse.csr_array]]:
        """Yield each of `design_derivatives` as its parameter's position and ``dZ``."""
        effects, size = self.solver.unit_effects, self.solver.pattern.size
        for position, columns, change in self.design_derivatives:
            yield position, _incidence(effects[:, columns], size, change)

    def _covariance_dot(self, u: FloatArray) -> FloatArray:
        """Multiply `u` by ``Q^-1``, in place."""
        for part, positions in self.parts:
            u[positions] = part.dot(u[positions])
        return u

    def condition(self, w: FloatArray) -> SparseConditional:
        """Return the posterior for ``W = diag(w)``, by factorising ``Q + Z'WZ``.

        Laplace's method and EP approximate the posterior by such a Gaussian.
        """
        return SparseConditional(self, w)

    def effects(self, alpha: FloatArray) -> FloatArray:
        """Return ``Q^-1 Z' alpha``, the mean of ``u`` when that of ``f`` is ``K alpha``."""
        return self._covariance_dot(self.design.transpose @ alpha)

    def derivative_dot(self, alpha: FloatArray) -> FloatArray:
        """Return ``dK alpha = Z d(Q^-1) Z' alpha``, with a column per parameter.

        The posterior mode's derivatives in the covariance parameters follow from it.
        """
        node_alpha = self.design.transpose @ alpha
        by_term = []
        for part, positions in self.parts:
            products = part.derivative_dots(node_alpha[positions])
            padded = np.zeros((len(products), len(node_alpha)))
            padded[:, positions] = np.reshape(products, (-1, len(positions)))
            by_term.append(padded)
        columns = np.reshape(self.structure.gathered(by_term), (-1, len(node_alpha))).T
        products = self.design.incidence @ np.ascontiguousarray(columns)
        if self.design_derivatives:  # they add dZ Q^-1 Z' + Z Q^-1 dZ'
            u = self.effects(alpha)
            changed = np.zeros(columns.shape)
            for position, change in self._design_changes():
                products[:, position] += change @ u
                changed[:, position] += change.T @ alpha
            products += self.design.incidence @ self._covariance_dot(changed)
        return products

    def derivative_forms(self, alpha: FloatArray) -> FloatArray:
        """Return ``a' dK a`` for each column ``a`` of `alpha`, with a row per parameter."""
        node_alpha = self.design.transpose @ alpha
        by_term = (
            part.derivative_forms(node_alpha[positions])
            for part, positions in self.parts
        )
        forms = np.reshape(self.structure.gathered(by_term), (-1, alpha.shape[1]))
        if self.design_derivatives:
            u = self._covariance_dot(node_alpha)
            for position, change in self._design_changes():
                forms[position] += 2 * np.einsum("ij,ij->j", alpha, change @ u)
        return forms

    def sample(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Return `size` prior draws of ``f = Z u``, one per column.

        Simulated responses with new latent effects are built on them.
        """
        u = rng.standard_normal((self.solver.pattern.size, size))
        for part, positions in self.parts:
            u[positions] = part.sqrt_cov_dot(u[positions])
        return self.design.incidence @ u


class SparseConditional(ConditionalGaussian):
    """The Gaussian posterior, held as a factor of its precision ``H = Q + Z'WZ = L L'``."""

    prior: SparsePrior

    def __init__(self, prior: SparsePrior, w: FloatArray) -> None:
        """Factorise ``H``, which gives the likelihood's `logdet`, ``log det(I + K W)``."""
        self.prior, self.w = prior, w
        self.solver = prior.solver
        self.design = prior.design
        self.dimension = self.solver.pattern.size
        from_units = w[:, None] * self.design.products
        entries = prior.precision.copy()
        np.add.at(entries, self.solver.unit_slots.ravel(), from_units.ravel())
        self.factor = self.solver.pattern.factorise(entries)
        if prior.constraints:
            self.factor = ConstrainedFactor(
                self.factor, self.solver.pattern, prior.constraints
            )
        self.logdet = self.factor.logdet - prior.logdet
        self.logdet_error = self.factor.logdet_error

    def solve(self, b: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return ``alpha = b - W m`` and the posterior mean ``m = Z H^-1 Z' b``."""
        mean = self.design.incidence @ self.factor.solve(self.design.transpose @ b)
        return b - along_rows(self.w, b) * mean, mean

    @cached_property
    def covariance(self) -> FloatArray:
        """The entries of ``H^-1``, the posterior covariance of ``u``, on the pattern."""
        return self.factor.selected_inverse()

    @cached_property
    def variance(self) -> FloatArray:
        """The posterior variance of each unit's effect, the diagonal of ``Z H^-1 Z'``."""
        slots = self.solver.unit_slots
        return (self.covariance[slots] * self.design.products) @ self.solver.pair_counts

    def logdet_gradient(self) -> FloatArray:
        """Return the gradient of ``log det(I + K W)`` in the covariance parameters.

        ``W`` is held fixed. Each block gives ``tr((H^-1 - Q^-1) dQ)`` for its own parameters.
        """
        parts = [part for part, _ in self.prior.parts]
        # The blocks' effective degrees of freedom always add up to tr(W Sigma). Taking the
        # first block's from that sum avoids a difference of large numbers.
        edf = [part.edf(self.covariance) for part in parts[1:]]
        edf.insert(0, float(self.w @ self.variance) - sum(edf))
        pairs = zip(parts, edf, strict=True)
        by_term = (part.logdet_gradient(self.covariance, df) for part, df in pairs)
        gradient = np.array(self.prior.structure.gathered(by_term), dtype=float)
        if self.prior.design_derivatives:  # they add 2 tr(H^-1 Z' W dZ)
            weighted = self.w[:, None] * self._covariance_with_effects()
            for position, columns, change in self.prior.design_derivatives:
                gradient[position] += 2 * np.sum(weighted[:, columns] * change)
        return gradient

    def _covariance_with_effects(self) -> FloatArray:
        """Return the posterior covariance of each unit's total with each of its effects."""
        loadings = self.design.loadings
        total = np.zeros(loadings.shape)
        pairs = zip(*np.tril_indices(loadings.shape[1]), strict=True)
        for (a, b), slots in zip(pairs, self.solver.unit_slots.T, strict=True):
            total[:, a] += self.covariance[slots] * loadings[:, b]
            if a != b:
                total[:, b] += self.covariance[slots] * loadings[:, a]
        return total

    def to_node_space(self, z: FloatArray) -> FloatArray:
        """Return ``L^-T z``, a draw of the nodes' effects ``u`` less their mean."""
        return self.factor.backward(np.array(z, order="C"))

    def root_dot(self, z: FloatArray) -> FloatArray:
        """Return ``Z L^-T z``, which turns standard normal `z` into draws of ``f - m``."""
        return self.design.incidence @ self.to_node_space(z)

    def root_transpose_dot(self, g: FloatArray) -> FloatArray:
        """Return ``C' g = L^-1 Z' g``, which turns a gradient in ``f`` into one in ``z``.

        The Markov chain moves in ``z``, and proposes a jump in one unit's effect with this.
        """
        return self.factor.forward(self.design.transpose @ g)

    def mean_to_node_space(self, alpha: FloatArray) -> FloatArray:
        """Return ``Q^-1 Z' alpha``, the posterior mean of ``u``, for kriging to points."""
        return self.prior.effects(alpha)

    @property
    def can_hold_features(self) -> bool:
        """Whether effects and units are few enough for dense matrices such as ``H^-1``."""
        most = self.solver.structure.tuning.most_dense_effects
        return max(self.dimension, len(self.w)) <= most

    def feature_factors(self, in_node_space: FloatArray) -> FloatArray:
        """Return the draws of ``u`` unchanged, as the ``v`` in a point's ``features @ v``.

        The features are weights on ``u``, so no conversion is needed.
        """
        return in_node_space

    def feature_form(self) -> FloatArray:
        """Return ``H^-1`` as a dense matrix, from which variances at many points are found.

        A point with the features ``x`` has the variance ``x' H^-1 x`` plus that of its noise.
        """
        return self.factor.solve(np.eye(self.dimension))

    def feature_covariance(self) -> FloatArray:
        """Return ``Z H^-1``, which maps features to posterior covariances with ``f``."""
        return self.design.incidence @ self.feature_form()

    def unit_covariance(self) -> FloatArray:
        """Return ``Sigma = Z H^-1 Z'``, the units' posterior covariance, in full.

        Its correlations select the units whose skewness is carried over to other points.
        """
        return self.design.incidence @ self.feature_covariance().T

    def _block_of(self, term: Term) -> tuple[BlockPrior, IntArray]:
        """Return the prior of a term's block, and the positions of its effects in ``u``."""
        names = [each.name for each in self.prior.structure.terms]
        return self.prior.parts[names.index(term.name)]

    def _shared_columns(self, shared: Sequence[Effects]) -> FloatArray:
        """Return the columns of the identity matrix that pick the shared effects."""
        positions = [k for term in shared for k in self._block_of(term)[1]]
        columns = np.zeros((self.dimension, len(positions)))
        columns[positions, np.arange(len(positions))] = 1.0
        return columns

    def covariance_of_sums(
        self, sums: Sequence[TermSums], size: int, shared: Sequence[Effects]
    ) -> FloatArray:
        """Return ``A' H^-1 A``, plus the covariance of the sums' kriging errors.

        A column of ``A`` has the weights on ``u`` of one sum, or of one shared effect. The
        kriging errors, which only new nodes have, are simulated with a fixed seed.
        """
        on_effects = np.zeros((self.dimension, size))
        errors = np.zeros((size, _ERROR_DRAWS))
        rng = np.random.default_rng(0)
        for term, points, weights in sums:
            part, positions = self._block_of(term)
            for rows in blocks(points.size, 1, cells=_POINTS_AT_ONCE):
                kriging = part.kriging_weights(points.take(rows)).weights()
                summed = weights[:, rows] @ kriging
                dense = summed if isinstance(summed, np.ndarray) else summed.toarray()
                on_effects[positions] += dense.T
            if len(new := np.flatnonzero(term.node_of(points) < 0)):
                noise = part.kriging_weights(points.take(new)).noise
                for draws in blocks(_ERROR_DRAWS, len(new), cells=1 << 23):
                    count = draws.stop - draws.start
                    errors[:, draws] += weights[:, new] @ noise(rng, count)
        columns = np.hstack([on_effects, self._shared_columns(shared)])
        covariance = columns.T @ self.factor.solve(columns.copy())
        covariance[:size, :size] += errors @ errors.T / _ERROR_DRAWS
        return covariance

    def covariance_with_shared(
        self, points: Points, shared: Sequence[Effects]
    ) -> FloatArray:
        """Krige the shared effects' columns of ``H^-1`` to the points."""
        return self.project(points).dot(self.factor.solve(self._shared_columns(shared)))

    def _covariance_of(self, a: IntArray, b: IntArray) -> FloatArray:
        """Return the block of ``H^-1`` for each set of effects, on the pattern or not.

        `a` and `b` have each set's effects down the rows and along the columns of its block.
        """
        pattern = self.solver.pattern
        slots = pattern.slots(a, b)
        entries = self.covariance[slots]
        keys = np.minimum(a, b) * pattern.size + np.maximum(a, b)
        outside = np.flatnonzero((pattern.keys[slots] != keys).any(axis=(1, 2)))
        members = a.shape[1]
        for part in blocks(len(outside), members, cells=_POINTS_AT_ONCE):
            effects = _incidence(a[outside[part], :, 0].reshape(-1, 1), pattern.size)
            entries[outside[part]] = self.factor.inverse_blocks(effects, members)
        return entries

    def covariance_roots(self, units: IntArray) -> FloatArray:
        """Return a root of the block of ``Z H^-1 Z'`` for each row of `units`."""
        effects = self.solver.unit_effects[units]
        loadings = self.design.loadings[units]
        return roots_of_sums(effects, loadings, self._covariance_of)

    def project(self, points: Points) -> SparseProjection:
        """Return the posterior of the latent effects at these points, for prediction."""
        return SparseProjection(self, points)

    def project_units(self, rows: slice) -> Projection:
        """Return the posterior of the units' own effects ``f[rows]``, as a projection.

        The effects at the data can then be drawn by the same code as those at new points.
        """
        return _SparseUnits(self, rows)


class SparseProjection(PointProjection):
    """The effects at some points, as the sum of each term's kriging from its nodes."""

    _conditional: SparseConditional

    def __init__(self, conditional: SparseConditional, points: Points) -> None:
        """Find the kriging weights of each term that applies at these points."""
        super().__init__(conditional, points)
        prior = conditional.prior
        self._size = points.size
        self._krigings = [
            (part.kriging_weights(points), positions)
            for term, (part, positions) in zip(
                prior.structure.terms, prior.parts, strict=True
            )
            if term.is_active(points)
        ]

    def _solver_weights(
        self, kriging: KrigingWeights, positions: IntArray
    ) -> sparse.csr_array:
        """Return one block's kriging weights, with a column for every term's effects."""
        weights = sparse.csr_array(kriging.weights())
        shape = self._size, self._conditional.dimension
        return sparse.csr_array(
            (weights.data, positions[weights.indices], weights.indptr), shape
        )

    @cached_property
    def features(self) -> FloatArray:
        """The dense matrix of kriging weights, with a row per point and column per effect."""
        return np.ascontiguousarray(self._weights_as_columns().T)

    def _weights_as_columns(self) -> FloatArray:
        """Return all of the kriging weights as a dense matrix of shape (effects, points)."""
        columns = np.zeros((self._conditional.dimension, self._size))
        for kriging, positions in self._krigings:
            weights = kriging.weights().T
            columns[positions] = (
                weights if isinstance(weights, np.ndarray) else weights.toarray()
            )
        return columns

    @property
    def free_variance(self) -> FloatArray:
        """The kriging variance: the part of a point's variance that is not due to ``u``.

        Adding ``x' H^-1 x``, for a point's features ``x``, gives its posterior variance.
        """
        return self.noise_variance()

    @property
    def is_detached(self) -> bool:
        """Whether all weights are zero, so that the points are independent of the data.

        Their posterior is then exactly normal, so predicting them needs no draws.
        """
        return not any(abs(kriging.weights()).sum() for kriging, _ in self._krigings)

    def mean(self, in_node_space: FloatArray) -> FloatArray:
        """Return the points' posterior mean, by kriging from the posterior mean of ``u``."""
        return self.dot(in_node_space)

    def dot(self, in_node_space: FloatArray) -> FloatArray:
        """Return the kriging weights times values of ``u``, summed over the terms."""
        parts = (
            kriging.dot(in_node_space, positions)
            if kriging.dot
            else self._solver_weights(kriging, positions) @ in_node_space
            for kriging, positions in self._krigings
        )
        return added_up(parts, (self._size, *in_node_space.shape[1:]))

    def variance(self) -> FloatArray:
        """Return ``a' H^-1 a`` for each point's weights ``a``, plus its kriging variance."""
        conditional = self._conditional
        dense_weights = [
            kriging.weights() for kriging, _ in self._krigings if kriging.dot
        ]
        # Dense substitution is quicker if dense weights cover a quarter of the effects.
        is_dense = (
            4 * sum(matrix.shape[1] for matrix in dense_weights) > conditional.dimension
        )
        if is_dense and conditional.can_hold_features:
            whitened = conditional.factor.forward(self._weights_as_columns())
            return np.einsum("ij,ij->j", whitened, whitened) + self.noise_variance()
        weights = sparse.csr_array((self._size, conditional.dimension))
        for kriging, positions in self._krigings:
            weights = weights + self._solver_weights(kriging, positions)
        if np.all(np.diff(weights.indptr) <= 1):
            # Each point has at most one effect, as in a table of random effects.
            diagonal = conditional.covariance[conditional.solver.pattern.diagonal]
            return weights.power(2) @ diagonal + self.noise_variance()
        return conditional.factor.inverse_forms(weights) + self.noise_variance()

    def noise_variance(self) -> FloatArray:
        """Return the variance of each point's kriging error, summed over the terms."""
        return sum(
            (kriging.noise_variance for kriging, _ in self._krigings),
            np.zeros(self._size),
        )

    def noise(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Return `size` joint draws of the points' kriging errors, one per column."""
        parts = (kriging.noise(rng, size) for kriging, _ in self._krigings)
        return added_up(parts, (self._size, size))


class _SparseUnits(UnitProjection):
    """The effects of some units, as their rows of ``Z`` times the nodes' effects."""

    _conditional: SparseConditional

    def mean(self, in_node_space: FloatArray) -> FloatArray:
        """Return these units' posterior mean, given the posterior mean of ``u``."""
        return self.dot(in_node_space)

    def dot(self, in_node_space: FloatArray) -> FloatArray:
        """Return these units' rows of ``Z u``, given values of ``u``."""
        return self._conditional.design.incidence[self._rows] @ in_node_space
