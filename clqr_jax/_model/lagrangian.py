"""The Lagrangian on a problem's own fields. All derivatives of a solve are derivatives of it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._backend.products import dot
from .active_set import ActiveSet, terms_of
from .bounds import GROUPS, Layout
from .problem import Problem, layout_of, limits_of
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


def bound_cost(problem: Problem, active: ActiveSet, values: Array) -> Float[Array, ""]:
    """Return the penalties and barriers at these `bounded_values`."""
    limits, cost = limits_of(problem, required_layout(problem)), jnp.zeros((), values.dtype)
    terms = terms_of(active.activity, limits)
    if terms.slope is not None and terms.weight is not None:
        excess = values - terms.target
        cost += jnp.sum((terms.slope + terms.weight * excess / 2) * excess)
    if active.smoothing is not None and active.distances is not None:
        has_barrier = active.distances > 0
        gaps = jnp.where(has_barrier, jnp.stack([limits.upper - values, values - limits.lower]), 1)
        exact = active.distances + (gaps - lax.stop_gradient(gaps))
        gaps = jnp.where(has_barrier & jnp.isfinite(active.distances), exact, gaps)
        cost -= jnp.sum(jnp.where(has_barrier, active.smoothing, 0) * jnp.log(gaps))
    return cost


def lagrangian(problem: Problem, z: Variables, active: ActiveSet | None = None) -> Float[Array, ""]:
    """Return the cost plus each constraint times its multiplier. Of the bounds, the `active`.

    Any softness must be written out as finite matrices.
    """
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
        pairs.append((own, -_apply(S, own) / 2))
    total = jnp.zeros((), x.dtype)
    if active is not None:
        layout, values = required_layout(p), bounded_values(p, z.x, u)
        terms = terms_of(active.activity, limits_of(p, layout))
        pairs.append((jnp.where(terms.is_row, bound_table(y, layout), 0), values - terms.target))
        total = bound_cost(p, active, values)
    return sum((jnp.sum(a * b) for a, b in pairs), total)


def kkt_equations(problem: Problem, z: Variables, active: ActiveSet | None = None) -> Variables:
    """Return K z + b."""
    return jax.grad(lagrangian, 1)(problem, z, active)
