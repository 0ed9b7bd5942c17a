"""The exact maximum, as that of EP's likelihood plus a simulated correction.

1. At an anchor, draws estimate what EP's gradient lacks (`correction`).
2. EP's likelihood, tilted by that much, is maximised.
3. If the maximum has moved far, it becomes the anchor. If EP had a variance materially
   wrong, its curvature is suspect too, and the correction is differenced about the
   new anchor.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import FloatArray, blocks
from . import ep
from .correction import Correction
from .mc_likelihood import noise_of_mean
from .mcml import MonteCarloMaximum, errors, growth, step_tolerance
from .mixing import Mixing, RunningRhat
from .optimize import Expansion, Tilt, newton
from .problem import Tick
from .sampler import CHAINS, ITERATIONS, Sampler

# The correction is taken as known over this many standard errors from its anchor, and
# is never used farther off than this in a log.
_REACH, _REACH_IN_LOGS = 0.3, 1.0
# EP's standard errors are off by about as large a share as its variances are.
_MATERIAL = 0.04
# Where a log variance is vaguer than this, the correction is too noisy to difference.
_VAGUE = 1.0
_MOST_ANCHORS = 6


@dataclass(frozen=True)
class CorrectedEP:
    surface: ep.EPSurface
    rng: np.random.Generator
    mc_tol: float
    tick: Tick

    def _lacking(
        self, y: FloatArray, yardstick: Expansion, reach: float
    ) -> tuple[FloatArray, Mixing, bool]:
        """Each chain's estimate of what EP's gradient in ``x`` lacks at `y`, in columns.

        Draws are added until the error is below the tolerance, or it is clear that the
        maximum is beyond `reach`. They are not kept, so time alone limits their number;
        the last item says whether it did.
        """
        surface, problem = self.surface, self.surface.problem
        sampler = Sampler(surface.approximation(y, ep.TIGHT), self.rng, self.tick)
        correction = Correction(sampler.approximation, surface.rescaling.to_x(y))
        draws = sampler.run_until_mixed(sampler.affordable(ITERATIONS // 2))
        first, totals, done = (
            draws.mixing(),
            correction.chain_totals(draws),
            draws.iterations,
        )
        batch, most = sampler.affordable(8 * ITERATIONS), sampler.most_iterations(done)
        chains = RunningRhat()
        chains.add(draws.watched())
        del draws
        while done < most:
            _, relative = errors(problem, yardstick, noise_of_mean(totals / done))
            exact = replace(
                yardstick, gradient=yardstick.gradient + totals.mean(axis=1) / done
            )
            # The margin allows for the curvature to differ a little at the maximum.
            if relative <= 0.9 * self.mc_tol or exact.distance > reach + 6 * relative:
                break
            wanted = min(int(growth(relative, 0.9 * self.mc_tol) * done), most)
            for part in blocks(wanted - done, 1, cells=batch):
                draws = sampler.run(part.stop - part.start)
                totals += correction.chain_totals(draws)
                chains.add(draws.watched())
            done = wanted
        if (times := CHAINS * done / first.draws) > 1:
            ess, rhat = times * first.ess, chains.largest
            first = replace(first, draws=CHAINS * done, ess=ess, rhat=rhat)
        return totals / done, first, done >= most

    def _in_y(self, y: FloatArray, by_chain: FloatArray) -> FloatArray:
        return self.surface.rescaling.jacobian(y).T @ by_chain.mean(axis=1)

    def _curvature(self, anchor: Expansion, slope: FloatArray) -> FloatArray:
        """Difference the correction over one standard error along each free axis."""
        variances, axes = np.linalg.eigh(anchor.covariance)
        free = slice(len(variances) - anchor.determined.sum(), None)
        steps = axes[:, free] * np.sqrt(variances[free])
        yardstick, changes = self.surface.rescaling.in_x(anchor), []
        for step in steps.T:
            # Smaller variances are the quicker to sample.
            step *= -1 if step @ self.surface.problem.is_variance > 0 else 1
            y = anchor.x + step
            changes.append(
                slope - self._in_y(y, self._lacking(y, yardstick, np.inf)[0])
            )
        back, inner = np.linalg.pinv(steps), np.array(changes) @ steps
        return back.T @ (inner + inner.T) @ back / 2

    def _is_material(
        self, anchor: Expansion, top: Expansion, noise: FloatArray
    ) -> bool:
        is_variance, spread = (
            self.surface.problem.is_variance,
            top.covariance.diagonal(),
        )
        excess = np.abs(top.x - anchor.x) - 3 * np.sqrt(np.abs(noise.diagonal()))
        is_sharp = (spread[top.box.n_coef :] < _VAGUE**2).all()
        return bool(
            is_sharp and (excess[is_variance & top.determined] > _MATERIAL).any()
        )

    def maximise(self, y: FloatArray, maxiter: int) -> MonteCarloMaximum:
        surface, rescaling, problem = (
            self.surface,
            self.surface.rescaling,
            self.surface.problem,
        )
        tolerance, curvature = step_tolerance(self.mc_tol), np.zeros((len(y), len(y)))
        slope, is_suspect, rounds = np.zeros(len(y)), False, 0
        while True:
            rounds += 1
            if is_suspect:
                surface.difference_everything()
            anchor = Tilt(surface, y, 0 * slope, curvature).expand(y)
            in_x, is_last = (
                rescaling.in_x(anchor),
                rounds >= min(maxiter, _MOST_ANCHORS),
            )
            by_chain, mixing, is_spent = self._lacking(
                y, in_x, np.inf if is_last else _REACH
            )
            slope = self._in_y(y, by_chain)
            if is_suspect and not curvature.any():
                curvature = self._curvature(anchor, slope)
            tilted = Tilt(surface, y, slope, curvature)
            # On a flat likelihood, a constant tilt would carry a variance to its bound.
            tilted.box = surface.box.around(y, _REACH_IN_LOGS)
            top, _ = newton(tilted, y, tolerance, min(maxiter, 10))
            top = replace(top, box=surface.box)
            y, top = top.x, rescaling.in_x(top)
            noise, relative = errors(problem, top, noise_of_mean(by_chain))
            moved = problem.in_standard_errors(top.x - in_x.x, in_x.covariance)
            settled = top.distance <= tolerance and moved <= _REACH + 2 * relative
            stepped = replace(top, x=top.x + top.step)
            is_suspect = not curvature.any() and self._is_material(in_x, stepped, noise)
            # An error that is nearly small enough was judged by another curvature.
            is_short = self.mc_tol < relative < 1.5 * self.mc_tol and moved > 0
            # Where the draws ran out short of the tolerance, another anchor would too.
            is_last |= is_spent and relative > 1.5 * self.mc_tol
            if is_last or (settled and not is_suspect and not is_short):
                return MonteCarloMaximum(top, noise, relative, mixing, rounds, settled)
