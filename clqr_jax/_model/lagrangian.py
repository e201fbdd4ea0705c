"""The Lagrangian on a problem's own fields. All derivatives of a solve are derivatives of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.products import dot
from .problem import Problem
from .solution import Multipliers


class Variables(NamedTuple):
    """A trajectory with its multipliers, or for each of these the equation that it pairs with."""

    x: Float[Array, "N+1 n"]
    u: Float[Array, "N m"]
    multipliers: Multipliers


def _apply(matrix: Float[Array, "*N rows columns"], vectors: Float[Array, "N columns"]) -> Array:
    return dot(vectors, matrix.T) if matrix.ndim == 2 else jnp.sum(matrix * vectors[:, None], 2)


def _plus(vectors: Float[Array, "N size"], offset: Float[Array, "*N size"]) -> Array:
    return vectors + jnp.broadcast_to(offset, vectors.shape)


def lagrangian(problem: Problem, z: Variables) -> Float[Array, ""]:
    """Return the cost plus each constraint times its multiplier."""
    p, x, x_N, u, y = problem, z.x[:-1], z.x[-1], z.u, z.multipliers
    pairs = [
        (x, _plus(_apply(p.Q, x) / 2 + _apply(p.M, u), p.q)),
        (u, _plus(_apply(p.R, u) / 2, p.r)),
        (x_N, dot(p.Q_N, x_N) / 2 + p.q_N),
        (y.initial, z.x[0] - p.x0),
        (y.dynamics, _plus(_apply(p.A, x) + _apply(p.B, u), p.c) - z.x[1:]),
        (y.mixed, _plus(_apply(p.C, x) + _apply(p.D, u), p.d)),
        (y.state, _plus(_apply(p.E, x), p.e)),
        (y.terminal, dot(p.E_N, x_N) + p.e_N),
    ]
    return sum((jnp.sum(a * b) for a, b in pairs), jnp.zeros((), x.dtype))


def kkt_equations(problem: Problem, z: Variables) -> Variables:
    """Return K z + b."""
    return jax.grad(lagrangian, 1)(problem, z)
