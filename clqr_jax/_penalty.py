"""A square-root Riccati recursion with the rows as penalties: the solver behind the rescue.

It solves the KKT system with each row softened to `row = multiplier / ρ`, and makes no rank
decision. The cost-to-go is ½ |S x + s|² + ½ x'P x + p'x. Penalties and semidefinite costs go
into S by orthogonal steps, which lose √ρ where a plain recursion loses ρ. P stays zero until
a stage's cost is indefinite.

The terminal cost is the cost of one more stage, which leaves the state as it is, and the
terminal rows are the cost-to-go after it. So one loop body, compiled once, serves all stages.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ._dense import diagonal, dot, entry, invert_upper, mul, square_root, thin_qr
from ._devices import vary_together
from ._kkt import Stage, System, Vector, split_row
from ._loops import scan, select
from ._magnitudes import largest, most
from ._riccati import Gain, feedforward, minimise
from ._tolerances import precision

T = TypeVar("T")


class _StageFactors(NamedTuple):
    """One stage, with its controls changed to v = R_uu u + R_ux x by a QR decomposition."""

    S_next: Float[Array, "h n"]  # h = max(n, s_N)
    P_next: Float[Array, "n n"]
    basis: Float[Array, "d r+h+d"]  # Q' of the stacked square roots
    to_u: Float[Array, "m d"]  # from (v, x) to u
    hessian: Float[Array, "m d"]  # the control rows of the part outside the square root
    gain: Gain  # for v


class PenaltyFactors(NamedTuple):
    """A factorization of the softened system."""

    stages: _StageFactors  # N + 1 of them
    S_0: Float[Array, "h n"]
    P_0: Float[Array, "n n"]
    weight: Float[Array, ""]  # √ρ
    flat_at: Int[Array, ""]  # the last stage whose controls have zero curvature somewhere, or -1
    concave_at: Int[Array, ""]  # the same for negative curvature


class _CostToGo(NamedTuple):
    S: Float[Array, "h n"]
    P: Float[Array, "n n"]
    indefinite: Bool[Array, ""]
    cost_size: Float[Array, ""]  # the largest stage cost from here on, at most 1


class _Offsets(NamedTuple):
    """What the backward pass leaves at a stage for the forward pass."""

    v: Float[Array, " m"]
    u: Float[Array, " m"]
    c: Float[Array, " n"]
    p_next: Float[Array, " n"]
    rest: Float[Array, " r+h"]  # the part of the penalised offsets that no (u, x) can cancel


def _padded(array: Array, height: int) -> Array:
    return jnp.pad(array, [(0, height - len(array))] + [(0, 0)] * (array.ndim - 1))


def _stage_at(index: Int[Array, ""], stack: T, last: T) -> T:
    """Index a stack of N stages that is followed by `last`, without copying the stack."""
    N = len(jax.tree.leaves(stack)[0])
    if N == 0:
        return last
    return select(index < N, jax.tree.map(lambda a: entry(a, index), stack), last)


def _last_stage(system: System) -> Stage:
    (r, d), n = system.stages.rows.shape[1:], len(system.Q_N)
    identity, rows = jnp.eye(n, d, d - n, system.Q_N.dtype), jnp.zeros((r, d), system.Q_N.dtype)
    return Stage.of(jnp.pad(system.Q_N, (d - n, 0)), identity, rows)


def _factor_stage(later: _CostToGo, stage: Stage, weight: Array) -> tuple[_CostToGo, Any]:
    F, dtype = stage.dynamics, stage.cost.dtype
    (n, d), limits = F.shape, precision(dtype)
    m = d - n
    root, rest = square_root(stage.cost, 2 * d * limits.eps)
    indefinite = later.indefinite | (rest > 16 * d * limits.eps)
    stand_in = jnp.maximum(most(stage.cost, 1), 1)
    root = jnp.where(indefinite, jnp.diag(jnp.sqrt(stand_in)), root)
    outside = jnp.where(indefinite, stage.cost - jnp.diag(stand_in), 0)
    outside = outside + mul(F.T, mul(later.P, F))

    stacked = jnp.vstack([weight * stage.rows, mul(later.S, F), root])
    basis, R = thin_qr(stacked)
    cost_size = jnp.minimum(jnp.maximum(later.cost_size, largest(stage.cost)), 1)
    terms = largest(stacked[:, :m], largest(later.S) * F[:, :m])
    noise = limits.curvature * jnp.sqrt(cost_size) + 8 * limits.eps * terms
    missing = diagonal(R[:m, :m]) <= noise
    inverse = invert_upper(R[:m, :m] + jnp.diag(missing * jnp.maximum(terms, 1)))
    to_u = jnp.hstack([inverse, -mul(inverse, R[:m, m:])])

    def in_new_controls(rows: Array) -> Array:
        return mul(to_u.T, rows[:m]) + jnp.pad(rows[m:], ((m, 0), (0, 0)))

    W = in_new_controls(in_new_controls(outside).T) + jnp.diag(_padded(jnp.ones(m, dtype), d))
    gain, P, health = minimise(W, m, None, limits.rank)
    flat = jnp.any(missing) | (largest(inverse) * noise >= 1) | ~(health.curvature > limits.rank)
    # With convex stages, a diagonally dominant R is curvature that no rounding can call in doubt.
    R_own = jnp.abs(stage.cost[:m, :m])
    flat = flat & (indefinite | ~jnp.all(jnp.sum(R_own, axis=1) < 1.9 * diagonal(R_own)))
    factors = _StageFactors(later.S, later.P, basis, to_u, outside[:m], gain)
    now = _CostToGo(_padded(R[m:, m:], len(later.S)), P, indefinite, cost_size)
    return now, (factors, flat, health.curvature < -limits.rank)


def factor(system: System, weight: Float[Array, ""], unit_cost: Array | bool) -> PenaltyFactors:
    """Factor the system softened with ρ = weight², with the identity for its cost if asked."""

    def step(later: _CostToGo, index: Array) -> tuple[_CostToGo, Any]:
        stage = _stage_at(index, system.stages, _last_stage(system))
        cost = jnp.where(unit_cost, jnp.eye(len(stage.cost), dtype=weight.dtype), stage.cost)
        return _factor_stage(later, Stage.of(cost, stage.dynamics, stage.rows), weight)

    S, P = _padded(weight * system.E_N, max(system.E_N.shape)), jnp.zeros_like(system.Q_N)
    last = _CostToGo(S, P, jnp.array(False), jnp.zeros_like(weight))
    indices = vary_together(jnp.arange(system.plan.horizon + 1), system, weight)
    first, (stages, *flags) = scan(step, last, indices, reverse=True)
    flat_at, concave_at = (system.plan.last(jnp.any, f[:-1], jnp.array(False)) for f in flags)
    return PenaltyFactors(stages, first.S, first.P, weight, flat_at, concave_at)


def feedback(factors: PenaltyFactors) -> Float[Array, "N m n"]:
    """Return the gains from x to u."""
    m, to_u = factors.stages.to_u.shape[1], factors.stages.to_u[:-1]
    return to_u[..., m:] + dot(to_u[..., :m], factors.stages.gain.K[:-1])


def substitute(system: System, factors: PenaltyFactors, data: Vector) -> Vector:
    """Solve the softened system.

    The residual S x + s is carried forward through the orthogonal factors. Computing it from x
    would cancel terms of size √ρ, and the multipliers would lose a factor of ρ.
    """
    m, n, x0 = data.m, data.n, data.initial
    last = _last_stage(system)
    last_row = jnp.pad(data.x_N, (m, data.table.shape[1] - m - n))

    def backward(carry: tuple[Array, Array], stage: Any) -> tuple[tuple[Array, Array], _Offsets]:
        (s_next, p_next), (index, f) = carry, stage
        F = _stage_at(index, system.stages, last).dynamics
        slope, c, row_offsets = split_row(_stage_at(index, data.table, last_row), F)
        parts = [factors.weight * row_offsets, mul(f.S_next, c) + s_next, jnp.zeros_like(slope)]
        rest = jnp.concatenate(parts)
        rotated = mul(f.basis, rest)
        rest = rest - mul(rotated, f.basis)
        rest = rest - mul(mul(f.basis, rest), f.basis)
        u = -mul(f.to_u[:, :m], rotated[:m])
        slope = slope + mul(mul(c, f.P_next) + p_next, F) + mul(u, f.hessian)
        v, p = feedforward(f.gain, mul(slope[:m], f.to_u) + jnp.pad(slope[m:], (m, 0)))
        return (_padded(rotated[m:], len(s_next)), p), _Offsets(v, u, c, p_next, rest[: -m - n])

    def forward(carry: tuple[Array, Array], stage: Any) -> tuple[tuple[Array, Array], Array]:
        (x, miss), (index, f, o) = carry, stage
        v = o.v + mul(f.gain.K, x)
        u = o.u + mul(f.to_u, jnp.concatenate([v, x]))
        w = jnp.concatenate([u, x])
        x_next = mul(_stage_at(index, system.stages, last).dynamics, w) + o.c
        misses = mul(jnp.concatenate([v, miss[:n]]), f.basis[:, : len(o.rest)]) + o.rest
        rows, miss = jnp.split(misses, [len(misses) - len(miss)])
        costate = mul(miss, f.S_next) + mul(x_next, f.P_next) + o.p_next
        return (x_next, miss), jnp.concatenate([w, costate, factors.weight * rows])

    stages = jnp.arange(system.plan.horizon + 1), factors.stages
    end = _padded(factors.weight * data.terminal, len(factors.S_0)), jnp.zeros_like(x0)
    (s_0, p_0), left = scan(backward, end, stages, reverse=True)
    miss_0 = mul(factors.S_0, x0) + s_0
    (x_N, miss), rows = scan(forward, (x0, miss_0), (*stages, left))
    costate_0 = mul(miss_0, factors.S_0) + mul(x0, factors.P_0) + p_0
    return data.like(rows[:-1], x_N, factors.weight * miss[: len(data.terminal)], costate_0)
