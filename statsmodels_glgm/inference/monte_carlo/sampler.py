"""Split Hamiltonian Monte Carlo for the latent effects (Shahbaba et al. 2014).

Many chains run at once, in the coordinates ``z`` that make a Gaussian approximation standard
normal. Let ``R(z)`` be the total remainder: the log-likelihood less its Gaussian site
approximations. With momentum ``p``, and a temperature ``t`` that is 1 for the posterior, the
Hamiltonian is

    H(z, p) = (z'z + p'p) / 2 - t R(z).

The dynamics of the first part are a rotation, which is followed exactly. Only ``R`` is
integrated numerically. One transition has these steps:

1. Draw a standard normal ``p``, and a step size ``e`` near ``pi / (2 steps)``.
2. Repeat `steps` times: add ``e t grad R / 2`` to ``p``, rotate ``(z, p)`` by the angle
   ``e``, and add ``e t grad R / 2`` again.
3. Accept with probability ``min(1, exp(H_before - H_after))``. This Metropolis test makes
   the target exact, however poor the approximation.
4. If any unit's posterior is bimodal, try the moves between modes in `jumps`.

Warm-up raises `steps` until most proposals are accepted.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from ..._util.arrays import IN_CACHE, BoolArray, FloatArray, blocks
from ..._util.threads import in_two_threads
from ..approximations.approximation import Approximation
from ..problem import Tick, silent
from .jumps import Jumps
from .mixing import Mixing, effective_size, rhat_limit, split_rhat

#: The number of chains that run together.
CHAINS = 32
#: The length of each chain in a standard run, and in a short one.
ITERATIONS = 64
FEWEST_ITERATIONS = 16
#: For a progress bar: about how many transitions a warm-up and a short run take together.
USUAL_FIRST_MOVES = 22
# Warm-up adds leapfrog steps until this share of the proposals is accepted.
_TARGET_ACCEPTANCE = 0.8
# The shortest chains need more, as one that stays put for half its length spoils R-hat.
_TARGET_OF_SHORT_CHAINS = 0.88
# In a costly model, one transition with no more acceptance than this shows too few steps.
_LOW_ACCEPTANCE = 0.5
# The most leapfrog steps in one trajectory.
_MOST_STEPS = 64
# The most numbers kept in one set of draws.
_STORAGE = 40_000_000
# About the most values of the linear predictor in a run, unless a tolerance needs more.
_BUDGET = 5_000_000
# The most leapfrog steps spent on meeting a tolerance,
_MOST_TOTAL_STEPS = 12_000
# and the most that their number times the dimension may be.
_MOST_TOTAL_WORK = 20_000_000


@dataclass(frozen=True)
class Draws:
    """The output of a run of the chains.

    Attributes
    ----------
    approximation
        The Gaussian approximation that is standard normal in `z`.
    z
        The whitened latent effects, by dimension, iteration and chain.
    remainder
        The log-likelihood less its site approximations, by iteration and chain.
    acceptance
        The share of the Hamiltonian proposals that were accepted.
    known_mixing
        The diagnostics of the whole run, if these draws were `thinned` from one.
    """

    approximation: Approximation
    z: FloatArray
    remainder: FloatArray
    acceptance: float
    known_mixing: Mixing | None = None

    @property
    def columns(self) -> FloatArray:
        """`z` with a column for each draw. The columns cycle through the chains.

        Averages over the posterior take this form, as they need not tell the chains apart.
        """
        return self.z.reshape(len(self.z), -1)

    @property
    def iterations(self) -> int:
        """The number of draws in each chain."""
        return self.z.shape[1]

    @property
    def most_iterations(self) -> int:
        """The most iterations of this model that may be held in memory."""
        return max(2 * FEWEST_ITERATIONS, _STORAGE // (len(self.z) * CHAINS))

    def joined(self, later: Draws) -> Draws:
        """Return these draws followed by `later` ones from the same chains.

        MCML lengthens its sample in this way when the Monte Carlo error is too large.
        """
        lengths = self.iterations, later.iterations
        return Draws(
            self.approximation,
            np.concatenate([self.z, later.z], axis=1),
            np.concatenate([self.remainder, later.remainder]),
            float(np.average([self.acceptance, later.acceptance], weights=lengths)),
            self.known_mixing,
        )

    def thinned(self, step: int) -> Draws:
        """Return every `step`-th iteration, with the diagnostics of all of them."""
        z = np.ascontiguousarray(self.z[:, ::step])
        remainder = self.remainder[::step]
        return replace(self, z=z, remainder=remainder, known_mixing=self.mixing())

    def first(self, iterations: int) -> Draws:
        """Return the first `iterations` of each chain."""
        return replace(
            self, z=self.z[:, :iterations], remainder=self.remainder[:iterations]
        )

    def monitored(self) -> list[FloatArray]:
        """Return the quantities whose mixing is checked: the remainder and all of `z`.

        They come in blocks of shape (quantity, iteration, chain).
        """
        parts = blocks(len(self.z), self.remainder.size, cells=1 << 19)
        return [self.remainder[None], *(self.z[part] for part in parts)]

    @cached_property
    def rhat(self) -> float:
        """The largest split R-hat of the monitored quantities."""
        return float(max(split_rhat(series).max() for series in self.monitored()))

    def mixing(self) -> Mixing:
        """Return the convergence diagnostics of this run.

        The fit's checks judge by them whether the draws can be trusted.
        """
        if self.known_mixing:
            return self.known_mixing
        ess = float(min(effective_size(series).min() for series in self.monitored()))
        return Mixing(CHAINS, self.remainder.size, self.acceptance, ess, self.rhat)


class Sampler:
    """Markov chains for the Gaussian approximation times ``exp(temperature * remainder)``.

    At a temperature of 1 that is the exact posterior. The constructor warms the chains up,
    and may raise `steps`, the number of leapfrog steps in a trajectory.
    """

    def __init__(
        self,
        approximation: Approximation,
        rng: np.random.Generator,
        tick: Tick = silent,
        temperature: float = 1.0,
        steps: int = 2,
    ) -> None:
        """Start each chain at a draw from the Gaussian approximation, and warm them up."""
        self.approximation = approximation
        self.rng = rng
        self.tick = tick
        self._temperature = temperature
        self.steps = steps
        self._slope = _cheap_slope(approximation)
        self._jumps = Jumps(approximation)
        conditional = approximation.conditional
        self._z = rng.standard_normal((conditional.dimension, CHAINS))
        delta = conditional.rough_root_dot(self._z)
        self._force = self._force_at(delta)
        self._remainder = approximation.total_remainder(delta)
        self._warm_up()

    def _force_at(self, delta: FloatArray) -> FloatArray:
        """Return the gradient in ``z`` of the total remainder, at ``delta = C z``."""
        return self.approximation.conditional.rough_root_dot(self._slope(delta), True)

    def _move(self) -> BoolArray:
        """Make one transition in every chain, and return which proposals were accepted.

        A trajectory rotates by about a quarter turn, which would give an independent draw if
        the target were Gaussian.
        """
        # Varied step sizes avoid resonance and let a chain leave a steep tail.
        step = np.pi / 2 / self.steps * self.rng.uniform(0.75, 1.25, CHAINS)
        momentum = self.rng.standard_normal(self._z.shape)
        allowance = self.rng.standard_exponential(CHAINS)
        move = partial(self._move_chains, step, momentum, allowance)
        if self.approximation.data.problem.uses_two_threads:
            halves = slice(CHAINS // 2), slice(CHAINS // 2, CHAINS)
            accepted = np.concatenate(list(in_two_threads(move, halves, alone=0)))
        else:
            accepted = move(slice(CHAINS))
        if len(self._jumps.units):
            self._jump()
        self.tick("sampling")
        return accepted

    def _move_chains(
        self,
        step: FloatArray,
        momentum: FloatArray,
        allowance: FloatArray,
        chains: slice,
    ) -> BoolArray:
        """Follow the trajectories of these `chains`, and return which were accepted.

        A trajectory is accepted if its energy rises by less than its chain's `allowance`.
        """
        z = self._z[:, chains].copy()
        momentum = np.ascontiguousarray(momentum[:, chains])
        force = self._force[:, chains]
        cos = np.cos(step[chains])
        sin = np.sin(step[chains])
        kick = step[chains] * self._temperature
        before = _energy(z, momentum) - self._temperature * self._remainder[chains]
        with np.errstate(over="ignore", invalid="ignore"):  # divergences are rejected
            for k in range(self.steps):
                for rows in blocks(len(z), len(kick), cells=IN_CACHE):
                    pushed = momentum[rows] + (kick if k else kick / 2) * force[rows]
                    momentum[rows] = cos * pushed - sin * z[rows]
                    z[rows] = cos * z[rows] + sin * pushed
                delta = self.approximation.conditional.rough_root_dot(z)
                force = self._force_at(delta)
            momentum += kick / 2 * force
            remainder = self.approximation.total_remainder(delta)
            after = _energy(z, momentum) - self._temperature * remainder
            accepted = after - before < allowance[chains]
        np.copyto(self._z[:, chains], z, where=accepted)
        np.copyto(self._force[:, chains], force, where=accepted)
        np.copyto(self._remainder[chains], remainder, where=accepted)
        return accepted

    def _jump(self) -> None:
        """Try moves between modes: as many as cost about what one trajectory does."""
        base = self.approximation
        root_dot = self.approximation.conditional.root_dot
        delta = root_dot(self._z)
        for _ in range(min(len(self._jumps.units), self.steps)):
            step, log_ratio = self._jumps.propose(delta, self.rng)
            moved = delta + root_dot(step)
            remainder = base.total_remainder(moved)
            log_ratio += self._temperature * (remainder - self._remainder)
            # This is the change in z'z / 2.
            log_ratio -= np.einsum("ij,ij->j", step, self._z + step / 2)
            accepted = -log_ratio < self.rng.standard_exponential(CHAINS)
            self._z = self._z + accepted * step
            delta = np.where(accepted, moved, delta)
            self._remainder = np.where(accepted, remainder, self._remainder)
        self._force = self._force_at(delta)

    def _warm_up(self) -> None:
        """Add leapfrog steps until most moves are accepted, then let the chains settle."""
        stable_rounds = 0
        rounds_needed = 1 if self._is_vast else 2
        target = _TARGET_OF_SHORT_CHAINS if self._is_vast else _TARGET_ACCEPTANCE
        for _ in range(30):
            moves = [self._move()]
            # With many units, too few steps fail in every chain, and that shows at once.
            if moves[0].mean() > _LOW_ACCEPTANCE or not self._is_costly:
                moves += [self._move() for _ in range(3)]
            accepted = np.mean(moves, axis=0)
            if len(moves) > 1:
                self._restart_stuck(stuck=accepted == 0)
            stable_rounds += 1
            if accepted.mean() < target and self.steps < _MOST_STEPS:
                self._add_steps()
                stable_rounds = 0
            if stable_rounds == rounds_needed:
                return

    @property
    def _is_costly(self) -> bool:
        """Whether the model has so many units that warm-up and first runs are cut short."""
        return self.approximation.data.problem.is_costly

    @property
    def _is_vast(self) -> bool:
        """Whether there are so many nearly Gaussian units that a few draws are enough."""
        tuning = self.approximation.data.problem.tuning
        size = max(len(self._z), len(self.approximation.mean))
        is_large = size >= tuning.short_chains_from
        return is_large and self.approximation.tilted.is_narrow

    @property
    def first_length(self) -> int:
        """The iterations of a first run, which may be extended to meet a tolerance."""
        is_short = self._is_costly or self.approximation.tilted.is_narrow
        return self.affordable(ITERATIONS // (4 if is_short else 2))

    def _add_steps(self) -> None:
        """Take half as many leapfrog steps again, so that more proposals are accepted."""
        self.steps = min(int(np.ceil(1.5 * self.steps)), _MOST_STEPS)

    def _restart_stuck(self, stuck: BoolArray) -> None:
        """Restart stuck chains from moving ones. Only warm-up may do this."""
        if stuck.any() and not stuck.all():
            donors = self.rng.choice(np.flatnonzero(~stuck), stuck.sum())
            for state in (self._z, self._force, self._remainder):
                state[..., stuck] = state[..., donors]

    def run(self, iterations: int) -> Draws:
        """Continue every chain for this many iterations, and return the draws."""
        z = np.empty((len(self._z), iterations, CHAINS))
        remainder = np.empty((iterations, CHAINS))
        accepted = 0.0
        for i in range(iterations):
            accepted += float(self._move().mean())
            z[:, i] = self._z
            remainder[i] = self._remainder
        return Draws(self.approximation, z, remainder, accepted / iterations)

    def affordable(self, iterations: int) -> int:
        """Return `iterations`, reduced to fit the budget of a run.

        In a large problem each iteration costs more, but also tells more.
        """
        fewest = FEWEST_ITERATIONS // 2 if self._is_vast else FEWEST_ITERATIONS
        return max(min(iterations, self.budget), fewest)

    @property
    def budget(self) -> int:
        """The iterations that a run could afford, if its diagnostics needed no more."""
        cells = CHAINS * max(len(self._z), len(self.approximation.data.eta))
        return _BUDGET // cells

    def most_iterations(self, first: int) -> int:
        """Return the most iterations to spend on a tolerance, after a run of `first`."""
        moves = min(_MOST_TOTAL_STEPS, _MOST_TOTAL_WORK // len(self._z))
        return max(
            moves // self.steps, 8 * max(first, self.affordable(ITERATIONS // 2))
        )

    def remainders(self, iterations: int) -> FloatArray:
        """Run the chains, and return only the total remainders, by iteration and chain.

        Bridge sampling of the likelihood needs nothing else, so the draws are not stored.
        """
        return np.concatenate([self.run(1).remainder for _ in range(iterations)])

    def run_until_mixed(self, iterations: int = ITERATIONS) -> Draws:
        """Return the first run whose R-hat is acceptable, or else the fifth.

        A run that has not mixed serves as warm-up for a longer one with more leapfrog steps.
        """
        draws = self.run(iterations)
        for _ in range(4):
            if draws.rhat <= rhat_limit(draws.iterations):
                break
            self._add_steps()
            longer = min(2 * draws.iterations, draws.most_iterations)
            del draws  # frees their memory first
            draws = self.run(longer)
        return draws


def _energy(z: FloatArray, momentum: FloatArray) -> FloatArray:
    """Return the Gaussian part of each chain's Hamiltonian."""
    squares = np.einsum("ij,ij->j", z, z) + np.einsum("ij,ij->j", momentum, momentum)
    return 0.5 * squares


def _cheap_slope(approximation: Approximation) -> Callable[[FloatArray], FloatArray]:
    """Return a function that gives the derivative of each unit's remainder.

    Where units average three rows or more, it interpolates linearly in a table that covers
    eight standard deviations on each side. Any force gives a valid proposal, because the
    Metropolis test uses the exact density.
    """
    n_units = len(approximation.mean)
    if len(approximation.data.eta) < 3 * n_units:
        return approximation.remainder_slope
    half_width = 8.0
    intervals = 64
    spacing = np.sqrt(approximation.conditional.variance)[:, None]
    spacing *= 2 * half_width / intervals
    nodes = np.arange(intervals + 1) - intervals / 2
    table = approximation.remainder_slope(spacing * nodes).ravel()
    increments = np.diff(table)
    row_start = (intervals + 1) * np.arange(n_units)[:, None]

    def interpolate(delta: FloatArray) -> FloatArray:
        """Return the remainders' derivatives at `delta`, by linear interpolation."""
        position = delta / spacing + intervals / 2
        cell = np.clip(position.astype(np.intp), 0, intervals - 1)
        position -= cell
        cell += row_start
        return table.take(cell) + position * increments.take(cell)

    return interpolate
