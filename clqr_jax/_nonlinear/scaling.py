"""Units for a nonlinear problem, from its guess, its bounds and its first derivatives."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.float_bits import largest, most
from .._backend.products import mul, positive_or
from .._model.bounds import Entries
from .program import Model, Program, Trajectory, Units

_WIDEST = 1e4  # A bound raises a unit by at most this factor: it may stand for infinity.
_PASSES = 3  # A control reaches a position through an acceleration and a velocity.


def _per_variable(program: Program, sizes: Entries) -> Float[Array, " d"]:
    """Return the largest of the bounded variables' sizes along the horizon, or inf if that is 0."""
    box, d = program.box, program.sizes.d
    size = most(jnp.where(program.is_variable[:, box], sizes[:, : program.layout.box], 0), 0)
    return jnp.pad(positive_or(size, np.inf), (box.start, d - box.stop), constant_values=np.inf)


def _room(program: Program) -> Float[Array, " d"]:
    """Return the largest magnitude that the bounds leave each variable, or inf."""
    lower, upper = program.bounds.limits[:2]
    return _per_variable(program, jnp.maximum(jnp.abs(lower), jnp.abs(upper)))


def plain_units(program: Program, w: Trajectory) -> Float[Array, " d"]:
    """Return each variable's size in the guess, and at least 1 unless a bound shows it smaller.

    One that keeps it away from zero, as a guard for a logarithm does, shows nothing.
    """
    lower, upper = program.bounds.limits[:2]
    outward = [jnp.where(side < np.inf, jnp.maximum(side, 0), 0) for side in (upper, -lower)]
    return jnp.maximum(most(w, 0), jnp.minimum(_per_variable(program, jnp.maximum(*outward)), 1))


def find_units(program: Program, w: Trajectory, model: Model) -> Units:
    """Return units in which variables, rows and cost are near 1. All arguments are unscaled."""
    m, n, room, plain = program.sizes.m, program.sizes.n, _room(program), plain_units(program, w)
    units = jnp.where(room < np.inf, jnp.clip(room, plain, _WIDEST * plain), plain)
    # A state is at least as large as what flows into it from the other variables in one stage.
    inflow = jnp.where(np.eye(n, m + n, m, bool), 0, most(model.dynamics, 0))
    for _ in range(_PASSES):
        units = jnp.maximum(units, jnp.minimum(jnp.pad(mul(inflow, units), (m, 0)), room))

    # A row has one unit at all stages, and another in the last slot, where it is another function.
    slopes = most(model.rows.G * units[None, None], 2)
    is_last = jnp.arange(len(w), dtype=np.int32)[:, None] == len(w) - 1
    rows = positive_or(jnp.where(is_last, slopes, most(slopes[:-1], 0)[None]), 1)
    values = jnp.hstack([jnp.broadcast_to(units[program.box], (len(w), program.layout.box)), rows])
    cost = largest(model.gradient * units[None], model.hessian * jnp.outer(units, units)[None])
    return Units(units, values, positive_or(cost, 1))
