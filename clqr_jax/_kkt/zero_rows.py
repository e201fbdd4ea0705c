"""Removing rounding errors from the offsets and bounds of all-zero constraint rows.

Condensing can leave a row such as 0 = 1e-17, which should not count as infeasible. A zero row has
no scale of its own, so its offset or bound is compared with the other entries of the same field.
"""

import functools

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.float_bits import bits, largest
from .._backend.products import positive_or
from .._problem.bounds import Bounds
from .._problem.problem import Problem
from .._problem.tolerances import AS_GOOD_AS_INFINITE, precision


def _are_zero(*matrices: Array | None) -> Bool[Array, "*N rows"]:
    with jax.numpy_rank_promotion("allow"):
        flags = [jnp.all(bits(matrix) == 0, -1) for matrix in matrices if matrix is not None]
        return functools.reduce(jnp.logical_and, flags)


def _without_misses(value: Array, is_zero_row: Array, scale: Array) -> Float[Array, "*N rows"]:
    value, is_zero_row = jnp.broadcast_arrays(value, is_zero_row)
    return jnp.where(
        is_zero_row & (jnp.abs(value) <= precision(value.dtype).rounding * scale), 0, value
    )


def cleared(offset: Float[Array, "*N rows"], *matrices: Array) -> Float[Array, "*N rows"]:
    """Return the offsets of equalities, with those of zero rows set to 0 if at rounding level."""
    scale = largest(lax.stop_gradient(offset))
    return _without_misses(offset, _are_zero(*matrices), jnp.where(scale < jnp.inf, scale, 0))


def _cleared_bounds(bounds: Bounds | None, *matrices: Array | None) -> Bounds | None:
    if bounds is None:
        return None
    *sides, is_zero_row = jnp.broadcast_arrays(bounds.lower, bounds.upper, _are_zero(*matrices))

    def largest_below(limit: float) -> Array:
        return largest(*(jnp.where(~is_zero_row & (jnp.abs(a) < limit), a, 0) for a in sides))

    # Next to moderate bounds, one as large as 1e6 in float32 is treated as infinite too.
    moderate = largest_below(1 / precision(bounds.lower.dtype).pivot)
    scale = positive_or(moderate, largest_below(AS_GOOD_AS_INFINITE))
    lower, upper = (_without_misses(side, is_zero_row, scale) for side in sides)
    return Bounds(lower, upper, bounds.linear_penalty, bounds.quadratic_penalty)


def with_cleared_bounds(problem: Problem) -> Problem:
    """Set the bounds on zero rows of G_x, G_u and G_N to 0 where they are at rounding level."""
    return problem.replace(
        g_bounds=_cleared_bounds(problem.g_bounds, problem.G_x, problem.G_u),
        g_N_bounds=_cleared_bounds(problem.g_N_bounds, problem.G_N),
    )
