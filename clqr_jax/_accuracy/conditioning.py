"""Two tests of a refined solution, for what a small residual cannot show.

A probe finds how far rounding the data would move the solution. And a solver may have left some
constraints G w + g = 0 unresolved, by dropping or by penalising them. That is harmless only if
they depend on the others, which multipliers y with G'y = 0 prove. If g'y is not zero too, then y
proves that the constraints contradict each other (Farkas).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from .._backend.control import Flag, Index, iterate
from .._backend.float_bits import largest, most
from .._backend.products import total
from .._model.kkt import Residual, Stage, Table, Window, extended_residual
from .._model.tolerances import Real, precision
from .check import Equations, ratio
from .refinement import Solver, has_stalled


def rounding_noise(terms: Table) -> Table:
    """Return what rounding the data anew might add to equations with these terms.

    The signs and sizes are an integer hash of each entry's place.
    """
    key = jnp.arange(1, terms.size + 1, dtype=np.uint32).reshape(terms.shape)
    key = key * np.uint32(0x9E3779B1)
    key = (key ^ key >> 15) * np.uint32(0x85EBCA77)
    eps = precision(terms.dtype).eps
    return eps * (terms + eps) * (jnp.int32(key).astype(terms.dtype) * 2.0**-31)


class Dependence(NamedTuple):
    """What the search for multipliers y with G'y = 0 has found."""

    none_unresolved: Flag  # y vanished, so the solver resolves all constraints
    cancels: Flag  # G'y is zero, to within the tolerance
    gap: Real  # |g'y| relative to its terms
    radius: Real  # |g'y| / |G'y|₁: every feasible trajectory has an entry that large


class _Projection(NamedTuple):
    y: Table
    product: Residual  # G'y
    size: Real  # of y
    error: Real  # how far G'y is from zero, relative to its terms
    solves: Index
    stalled: Flag


def _measure(equations: Equations, z: Table) -> _Projection:
    """Take the multipliers of z, and find how well they cancel.

    Where y has died away, rounding from elsewhere swamps it. So each equation counts by the largest
    multiplier that appears in it, however small the coefficient is.
    """
    system, d = equations.system, equations.system.stages.d
    y = jnp.where(system.stages.is_primal[None] | ~system.plan.in_use, 0, z)
    product = extended_residual(system, y, jnp.zeros_like(y))

    def largest_appearing(entry: tuple[Stage, Window]) -> Table:
        stage, window = entry
        appearing = jnp.where(stage.constraints != 0, window.own[d:, None], 0)
        return most(jnp.vstack([appearing, window.coupling(stage, system.plan)[:d]]), 0)

    sizes = system.plan.map(largest_appearing, (system.stages, Window.over(y)))
    errors = sizes * ratio(product.value[:, :d], product.terms[:, :d])
    size = largest(sizes)
    return _Projection(
        y, product, size, ratio(largest(errors), size), jnp.int32(1), jnp.array(False)
    )


def find_dependence(
    equations: Equations, solve: Solver, residual: Residual, tolerance: Real
) -> Dependence:
    """Project the residual of a solution onto the multipliers that the solver cannot find."""
    start, d = _measure(equations, residual.value), equations.system.stages.d

    def vanished(state: _Projection) -> Flag:
        return state.size <= precision(state.y.dtype).negligible * start.size

    def step(was: _Projection) -> _Projection:
        now, solves = _measure(equations, was.y + solve(was.product.value)), was.solves + 1
        stalled = has_stalled(solves, (now.size, now.error), (was.size, was.error))
        return now._replace(solves=solves, stalled=stalled | ~jnp.isfinite(now.size))

    end = iterate(step, start, lambda s: vanished(s) | (s.error <= tolerance) | s.stalled)
    gap = total(end.y * equations.b)
    return Dependence(
        none_unresolved=vanished(end),
        cancels=end.error <= tolerance,
        gap=ratio(gap, total(jnp.abs(end.y) * residual.terms)),
        radius=ratio(gap, total(jnp.abs(end.product.value[:, :d]))),
    )
