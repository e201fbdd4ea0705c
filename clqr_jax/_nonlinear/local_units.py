"""The origin and the units in which Newton's method poses its local problems.

The linear solver judges an answer relative to the size of the states, and takes its units from the
cost. Neither suits a local problem: its states may be map coordinates, and the diagonal of its
Hessian may be of any size, or zero, at any stage.
"""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend.float_bits import OCTAVE, is_zero, log, most, whole_octaves
from .._backend.products import diagonal, pad_to
from .._model.lagrangian import Variables
from .._model.problem import Problem

_FAR = 4  # States keep their origin while it is within this many times their range.


def origin_near(x: Float[Array, "N+1 n"], units: Float[Array, " n"]) -> Float[Array, " n"]:
    """Return the point nearest to zero from which these states are not far."""
    low, high = jnp.min(x, 0), jnp.max(x, 0)
    middle, reach = low / 2 + high / 2, _FAR * jnp.maximum(high - low, units)
    return middle - jnp.clip(middle, -reach, reach)


def measured_from(frame: Problem, origin: Float[Array, "N+1 n"]) -> Problem:
    """Return a frame whose states are measured from a trajectory that meets its dynamics."""
    assert frame.x0 is not None
    if (bounds := frame.x_bounds) is not None:
        lower, upper = (
            jnp.broadcast_to(side, origin.shape) for side in (bounds.lower, bounds.upper)
        )
        bounds = dataclasses.replace(bounds, lower=lower - origin, upper=upper - origin)
    return frame.replace(x0=frame.x0 - origin[0], x_bounds=bounds)


def _cost_units(frame: Problem, local: Problem, z: Variables, units: Array) -> Int[Array, " N+1"]:
    """Return the logarithm of the cost's size at each stage: the largest from there on.

    It falls by at most half an octave per stage, so it follows a discount, but no cost that ends.
    """
    m, N = z.u.shape[1], len(z.u)
    u, x = units[None, :m], units[None, m:]
    R = diagonal(local.R - jnp.broadcast_to(frame.R, local.R.shape))
    cross = most(local.M * x[..., None], 1) * u
    stages = R * u**2, local.r * u, diagonal(local.Q) * x**2, local.q * x, cross
    end = diagonal(local.Q_N)[None] * x**2, local.q_N[None] * x
    sizes = jnp.concatenate([most(jnp.hstack(stages), 1), most(jnp.hstack(end), 1)])
    sizes = sizes.at[1:].max(most(z.multipliers.dynamics * x, 1))
    fall = jnp.arange(N + 1, dtype=np.int32) * (OCTAVE // 2)
    logs = lax.cummax(lax.cummax(log(sizes), reverse=True) + fall) - fall
    return jnp.where(is_zero(logs[0]), 0, logs)


def scales(
    frame: Problem, local: Problem, z: Variables, units: Float[Array, " d"], slots: int
) -> Int[Array, "slots d"]:
    """Return the logarithms of the powers of two that bring the local cost near 1.

    The controls that only the frame has, for a free start, have a unit cost already.
    """
    (N, m), n = z.u.shape, z.x.shape[1]
    logs = whole_octaves(log(units)[None] - (_cost_units(frame, local, z, units) >> 1)[:, None])
    is_idle = jnp.pad(jnp.broadcast_to(diagonal(frame.R) != 0, (N, m)), ((0, 1), (0, n)))
    logs = jnp.where(is_idle, 0, logs)
    return pad_to(jnp.vstack([logs[:1], logs]), slots)
