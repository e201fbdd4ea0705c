"""The check against the original KKT equations, and iterative refinement."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._dense import diagonal, positive_or
from ._kkt import System, Vector, combine, multiply, residual
from ._loops import until_done, when
from ._magnitudes import bits, largest
from ._tolerances import error_as_residual, precision


class Target(NamedTuple):
    """Equations to solve, and the scales by which to judge a solution."""

    system: System
    data: Vector
    # How far the linear cost alone would move the trajectory. Rounding errors are of this
    # size times eps even where the constraints hold the trajectory at zero.
    reach: Float[Array, ""]
    # The least size a trajectory is taken to have.
    least: Float[Array, ""]

    @classmethod
    def of(cls, system: System, data: Vector, derivative: Bool[Array, ""]) -> "Target":
        """Set the scales. A derivative needs accuracy only relative to what drives it."""

        def moved(cost: Array, slope: Array) -> Array:
            return largest(slope[: len(cost)] / jnp.maximum(jnp.abs(diagonal(cost)), 1))

        stages, last = (system.stages, data.table), moved(system.Q_N, data.last)
        reach = system.plan.max(lambda entry: moved(entry[0].cost, entry[1]), stages, last)
        least = jnp.where(derivative, reach, precision(reach.dtype).eps * reach)
        return cls(system, data, reach, least)

    def offset_size(self) -> Float[Array, ""]:
        """Return the largest offset of a constraint, x0 included."""
        b = self.data
        ends = largest(b.terminal, b.initial)
        return self.system.plan.max(lambda row: largest(row[b.m + b.n :]), b.table, ends)


class Candidate(NamedTuple):
    """An approximate solution."""

    z: Vector
    residual: Vector
    peaks: Float[Array, " d"]  # of each control and state over time

    @classmethod
    def of(cls, target: Target, z: Vector) -> "Candidate":
        """Put z into the equations."""
        peaks = _peaks(target.system, z)[: z.m + z.n]
        return cls(z, residual(target.system, target.data, z), peaks)

    def size(self, target: Target) -> Float[Array, ""]:
        """Return the size of the trajectory."""
        return largest(self.peaks, target.least)


class Iterate(NamedTuple):
    """A candidate and what is known of its accuracy."""

    candidate: Candidate
    terms: Vector  # |K| |z| + |b|, the size of what each equation adds up
    backward_error: Float[Array, ""]
    change: Float[Array, ""]  # the relative size of the last correction
    error: Float[Array, ""]  # of the trajectory, estimated by the last two corrections
    done: Bool[Array, ""]

    @property
    def merit(self) -> Float[Array, ""]:
        """The figure that is compared with `tol`, at most 1."""
        return _at_most_one(jnp.maximum(self.backward_error, error_as_residual(self.error)))


def _at_most_one(ratio: Array) -> Array:
    return jnp.where(ratio <= 1, ratio, 1)  # NaN becomes 1 as well


def _ratio(value: Array, size: Array) -> Array:
    return _at_most_one(jnp.where(jnp.isfinite(size), jnp.abs(value) / positive_or(size, 1), 1))


def _peaks(system: System, vector: Vector) -> Float[Array, " d+n+r"]:
    """Return the largest magnitude over time in each column."""
    ends = jnp.pad(jnp.concatenate([vector.x_N, vector.initial]), (vector.m, vector.rows.shape[1]))
    return system.plan.max(lambda row: row, vector.table, ends)


def quick_check(target: Target, candidate: Candidate) -> Float[Array, ""]:
    """Return the residual relative to the trajectory, a cheap and strict measure.

    Multipliers do not count towards the size. Where they dwarf the trajectory the problem is
    sensitive, and their rounding alone then calls for a refinement step.
    """
    size, r = candidate.size(target), candidate.residual
    by_column = jnp.split(_peaks(target.system, r), [r.m + r.n])
    stationarity, constraints = largest(by_column[0]), largest(by_column[1], r.terminal)
    return largest(_ratio(stationarity, jnp.maximum(size, target.reach)), _ratio(constraints, size))


def violated_stage(target: Target, candidate: Candidate, tol: Array) -> Int[Array, ""]:
    """Return the last stage whose constraints clearly do not hold, or -1."""
    r, plan = candidate.residual, target.system.plan
    floor = precision(tol.dtype).floor * tol * candidate.size(target)
    constraints, at_end = r.table[:, r.m + r.n :], largest(r.terminal)
    clear = jnp.maximum(floor, plan.max(largest, constraints, at_end) / 100)
    return plan.last(lambda row: largest(row) > clear, constraints, at_end > clear)


@jax.jit
def _assess(
    target: Target, old: Vector, correction: Vector
) -> tuple[Candidate, Vector, Array, Array]:
    """Apply a correction, and return the first four fields of an `Iterate`.

    The backward error is the largest residual of an equation relative to its terms. The change
    is the largest correction of a state or control relative to its own size over time.
    """
    new = Candidate.of(target, old + correction)
    z, size, limits = new.z, new.size(target), precision(new.peaks.dtype)
    terms = multiply(target.system, abs(z), absolute=True) + abs(target.data)
    # An equation such as x_N = 0 has no terms to speak of, so the trajectory's size counts too.
    # But however large it is, it cannot excuse a miss as large as the data that drive it.
    excuse = jnp.minimum(size / 4, largest(target.offset_size(), target.reach) / limits.accept**0.5)
    floors = combine(z.filled(limits.floor * jnp.maximum(size, target.reach)), z.filled(excuse))
    ratios = jax.tree.map(_ratio, new.residual, terms + floors)
    change = _peaks(target.system, correction)[: len(new.peaks)] - 32 * limits.eps * target.reach
    error = _ratio(jnp.maximum(change, 0), jnp.maximum(new.peaks, largest(new.peaks) / 32))
    return new, terms, largest(_peaks(target.system, ratios), ratios.terminal), largest(error)


def _with_rounding(iterate: Iterate, index: Array) -> Vector:
    """Return the residual plus noise like the data's own rounding, with new signs at each step.

    A computed residual is often exactly zero, which would hide an ill-conditioned direction.
    With the noise, the next correction shows how far rounding can move the trajectory.
    """

    def noisy(r: Array, terms: Array) -> Array:
        signed = jnp.where((bits(terms) ^ index) & 1, terms, -terms)
        return r + signed * (precision(terms.dtype).eps / 4)

    r = iterate.candidate.residual
    return dataclasses.replace(jax.tree.map(noisy, r, iterate.terms), initial=r.initial)


def refine(
    target: Target,
    solve: Callable[[Vector], Vector],
    start: Vector,
    tol: Float[Array, ""],
    steps: int | Array,
    wanted: Bool[Array, ""],
) -> Iterate:
    """Correct `start` with an approximate solver until it is accurate or stops improving."""
    eps = precision(tol.dtype).eps

    def step(index: Array, old: Iterate) -> Iterate:
        # Step 0 only assesses the start, inside the loop so that `_assess` is compiled once.
        correction = when(index > 0, lambda: solve(_with_rounding(old, index - 1)), zero)
        candidate, terms, *figures = _assess(target, old.candidate.z, correction)
        backward_error, change = (jnp.where(index > 0, figure, jnp.inf) for figure in figures)
        # One correction can be small by chance, so the one before it counts as well.
        error = jnp.maximum(change, jnp.where(index == 1, 0, old.change))
        new = Iterate(candidate, terms, backward_error, change, error, old.done)
        falling = new.backward_error < 0.6 * old.backward_error
        settled = (new.backward_error <= 16 * eps) | ~falling
        converging = (new.merit > tol / 16) & (new.change < 0.6 * old.change)
        return new._replace(done=(index > 0) & settled & ~converging)

    unknown, zero = jnp.full_like(tol, jnp.inf), start.filled(0)
    unassessed = Candidate(start, zero, jnp.zeros(start.m + start.n, tol.dtype))
    first = Iterate(unassessed, zero, unknown, unknown, unknown, ~wanted)
    return until_done(steps + 1, step, first, lambda iterate: iterate.done)
