"""Zero rows whose offset or bound misses only by rounding, as condensing leaves them.

A zero row has no scale of its own, so it borrows that of the other entries of its field.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from .._backend.float_bits import bits, largest
from .bounds import Bounds
from .problem import Problem
from .tolerances import precision

_STANDS_FOR_INFINITY = 1e15  # A bound from here on is no measure of the others.


def _is_rounding(value: Array, field: list[Array], *matrices: Array | None) -> Bool[Array, "..."]:
    """Whether each row is zero, with a value at the rounding level of its field."""
    value, field = lax.stop_gradient((value, field))
    scale = largest(*(jnp.where(jnp.abs(part) < _STANDS_FOR_INFINITY, part, 0) for part in field))
    found = jnp.abs(value) <= precision(value.dtype).rounding * scale
    with jax.numpy_rank_promotion("allow"):
        for matrix in matrices:
            found = found if matrix is None else found & jnp.all(bits(matrix) == 0, -1)
    return found


def cleared(offset: Float[Array, "*N rows"], *matrices: Array) -> Float[Array, "*N rows"]:
    """Return the offsets of some equalities, with such misses set to zero."""
    if offset.size == 0:
        return offset
    rounding = _is_rounding(offset, [offset], *matrices)
    return jnp.where(rounding, 0, jnp.broadcast_to(offset, rounding.shape))


def _cleared_bounds(bounds: Bounds | None, *matrices: Array | None) -> Bounds | None:
    if bounds is None:
        return None

    def side(value: Array) -> Array:
        rounding = _is_rounding(value, [bounds.lower, bounds.upper], *matrices)
        return jnp.where(rounding, 0, jnp.broadcast_to(value, rounding.shape))

    penalties = bounds.linear_penalty, bounds.quadratic_penalty
    return Bounds(side(bounds.lower), side(bounds.upper), *penalties)


def with_cleared_bounds(problem: Problem) -> Problem:
    """Return the problem with such misses of its general bounds set to zero."""
    return problem.replace(
        g_bounds=_cleared_bounds(problem.g_bounds, problem.G_x, problem.G_u),
        g_N_bounds=_cleared_bounds(problem.g_N_bounds, problem.G_N),
    )
