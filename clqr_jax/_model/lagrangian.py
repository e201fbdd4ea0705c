"""The Lagrangian on a problem's own fields. All derivatives of a solve are derivatives of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from .._backend.products import dot
from .bounds import GROUPS, Layout
from .fields import times_identity
from .problem import Problem, layout_of, limits_of
from .solution import Multipliers

# What an entry of the bounds does, with the sign of its multiplier.
FREE, HELD, PAYING = 0, 1, 2


class ActiveSet(NamedTuple):
    """Which bounds hold, which soft ones are violated, and which are replaced by a barrier."""

    code: Int[Array, "slots width"]
    smoothing: Float[Array, ""] | None = None
    # From the upper and the lower bound: 0 if there is no barrier, and inf if it is too far to
    # matter. A difference of the bound and its value would lose the digits of a small one.
    distances: Float[Array, "2 slots width"] | None = None


class Variables(NamedTuple):
    """A trajectory with its multipliers, or for each of these the equation that it pairs with."""

    x: Float[Array, "N+1 n"]
    u: Float[Array, "N m"]
    multipliers: Multipliers


def _apply(matrix: Float[Array, "*N rows columns"], vectors: Float[Array, "N columns"]) -> Array:
    return dot(vectors, matrix.T) if matrix.ndim == 2 else jnp.sum(matrix * vectors[:, None], 2)


def _plus(vectors: Float[Array, "N size"], offset: Float[Array, "*N size"]) -> Array:
    return vectors + jnp.broadcast_to(offset, vectors.shape)


def bound_table(y: Multipliers, layout: Layout) -> Float[Array, "slots width"]:
    """Arrange the multipliers of the bounds."""
    parts = [getattr(y, name) for name in GROUPS]
    return layout.table(parts, len(y.dynamics), jnp.zeros((), y.dynamics.dtype))


def bounded_values(problem: Problem, x: Array, u: Array) -> Float[Array, "slots width"]:
    """Return what the bounds apply to."""
    terms = [_apply(G, w) for G, w in ((problem.G_x, x[:-1]), (problem.G_u, u)) if G is not None]
    last = None if problem.G_N is None else dot(problem.G_N, x[-1])
    parts = [u, x, sum(terms[1:], terms[0]) if terms else None, last]
    return required_layout(problem).table(parts, len(u), jnp.zeros((), x.dtype))


def required_layout(problem: Problem) -> Layout:
    """Return the layout of a problem that has bounds."""
    layout = layout_of(problem)
    assert layout is not None
    return layout


def _excess(problem: Problem, active: ActiveSet, values: Array) -> Array:
    """Return the value less the bound that it is held at, or pays for passing."""
    limits = limits_of(problem, required_layout(problem))
    bound = jnp.where(active.code > 0, limits.upper, limits.lower)
    return values - jnp.where(active.code == FREE, 0, bound)


def bound_cost(problem: Problem, active: ActiveSet, values: Array) -> Float[Array, ""]:
    """Return the penalties and barriers at these `bounded_values`."""
    limits, cost = limits_of(problem, required_layout(problem)), jnp.zeros((), values.dtype)
    if limits.linear is not None and limits.quadratic is not None:
        paying = jnp.abs(active.code) == PAYING
        excess = _excess(problem, active, values)
        violation = jnp.where(active.code > 0, excess, -excess)
        linear, quadratic = (jnp.where(paying, a, 0) for a in (limits.linear, limits.quadratic))
        cost += jnp.sum((linear + quadratic * violation / 2) * violation)
    if active.smoothing is not None and active.distances is not None:
        barred = active.distances > 0
        gaps = jnp.where(barred, jnp.stack([limits.upper - values, values - limits.lower]), 1)
        exact = active.distances + (gaps - lax.stop_gradient(gaps))
        gaps = jnp.where(barred & jnp.isfinite(active.distances), exact, gaps)
        cost -= jnp.sum(jnp.where(barred, active.smoothing, 0) * jnp.log(gaps))
    return cost


def lagrangian(problem: Problem, z: Variables, active: ActiveSet | None = None) -> Float[Array, ""]:
    """Return the cost plus each constraint times its multiplier. Of the bounds, the `active`."""
    p, x, x_N, u, y = problem, z.x[:-1], z.x[-1], z.u, z.multipliers
    pairs = [
        (x, _plus(_apply(p.Q, x) / 2 + _apply(p.M, u), p.q)),
        (u, _plus(_apply(p.R, u) / 2, p.r)),
        (x_N, dot(p.Q_N, x_N) / 2 + p.q_N),
        *([] if p.x0 is None else [(y.initial, z.x[0] - p.x0)]),
        (y.dynamics, _plus(_apply(p.A, x) + _apply(p.B, u), p.c) - z.x[1:]),
        (y.mixed, _plus(_apply(p.C, x) + _apply(p.D, u), p.d)),
        (y.state, _plus(_apply(p.E, x), p.e)),
        (y.terminal, dot(p.E_N, x_N) + p.e_N),
    ]
    for kind, S in ({} if p.softness is None else p.softness.given).items():
        own = jnp.atleast_2d(getattr(y, kind))
        S = S if S.shape[-1:] == own.shape[-1:] else jnp.asarray(times_identity(S, own.shape[-1]))
        pairs.append((own, -_apply(S, own) / 2))
    total = jnp.zeros((), x.dtype)
    if active is not None:
        values, forces = bounded_values(p, z.x, u), bound_table(y, required_layout(p))
        pairs.append(
            (jnp.where(jnp.abs(active.code) == HELD, forces, 0), _excess(p, active, values))
        )
        total = bound_cost(p, active, values)
    return sum((jnp.sum(a * b) for a, b in pairs), total)


def kkt_equations(problem: Problem, z: Variables, active: ActiveSet | None = None) -> Variables:
    """Return K z + b."""
    return jax.grad(lagrangian, 1)(problem, z, active)
