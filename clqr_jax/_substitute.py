"""What a factorization stores, and the two passes that apply it to a right-hand side.

The backward pass carries the offsets of the cost-to-go and of the domain. The forward pass
rolls the trajectory out and undoes the row operations, which gives the multipliers. The
solve, each refinement step and each derivative is one call of `substitute`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

from ._blocks import Step, affine_scan, linear_parts, take
from ._dense import mul
from ._devices import vary_together
from ._elimination import Elimination, offsets
from ._kkt import Vector, split_row
from ._loops import scan
from ._plan import Plan
from ._riccati import Gain, feedforward


class StageFactors(NamedTuple):
    """What the passes need from one stage."""

    H_next: Float[Array, "k n"]
    P_next: Float[Array, "n n"]
    dynamics: Float[Array, "n d"]
    to_y: Float[Array, "m r+k"]
    to_h: Float[Array, "k r+k"]
    hessian: Float[Array, "m d"]
    gain: Gain

    @classmethod
    def collect(
        cls, H_next: Array, P_next: Array, elimination: Elimination, gain: Gain, hessian: Array
    ) -> "StageFactors":
        """Keep what is needed from a stage's elimination and its Riccati step."""
        dynamics, to_y, to_h = elimination.dynamics, elimination.to_y, elimination.to_h
        return cls(H_next, P_next, dynamics, to_y, to_h, hessian, gain)


class Factors(NamedTuple):
    """A factorization of K by elimination."""

    stages: StageFactors
    H_0: Float[Array, "k n"]
    P_0: Float[Array, "n n"]
    to_h_N: Float[Array, "k s_N"]
    # The least pivot relative to the terms it came from, or 0 if the pivots prove nothing.
    margin: Float[Array, ""]
    blocks: tuple[Array, Array] | None = None  # the passes' linear parts, if they run in parallel


class _Offsets(NamedTuple):
    """What the backward pass leaves at a stage for the forward pass."""

    k: Float[Array, " m"]
    c: Float[Array, " n"]
    slope: Float[Array, " m"]
    p_next: Float[Array, " n"]
    h_next: Float[Array, " k"]


Pair = tuple[Array, Array]


def _backward(carry: Pair, entry: tuple[StageFactors, Array]) -> tuple[Pair, Any]:
    (p_next, h_next), (f, row) = carry, entry
    slope, c, row_offsets = split_row(row, f.dynamics)
    y, h, c = offsets(f.to_y, f.to_h, f.H_next, h_next, c, row_offsets)
    slope = slope + mul(mul(c, f.P_next) + p_next, f.dynamics)
    step, p = feedforward(f.gain, slope + mul(y, f.hessian) if f.to_y.size else slope)
    return (p, h), _Offsets(y + step, c, slope[: len(y)], p_next, h_next)


def _costate(H: Array, P: Array, p: Array, x: Array, inherited: Array) -> Pair:
    """Return λ, whose part across the domain is `inherited`, and the multiplier of H x + h."""
    slope = mul(x, P) + p
    across = inherited - mul(H, slope)
    return slope + mul(across, H), across


def _forward(carry: Pair, entry: tuple[StageFactors, _Offsets]) -> tuple[Pair, Any]:
    (x, across), (f, o) = carry, entry
    u = mul(f.gain.K, x) + o.k
    w = jnp.concatenate([u, x])
    x_next = mul(f.dynamics, w) + o.c
    multipliers = mul(mul(f.hessian, w) + o.slope, f.to_y) + mul(across, f.to_h)
    own = len(multipliers) - len(across)
    costate, across = _costate(f.H_next, f.P_next, o.p_next, x_next, multipliers[own:])
    return (x_next, across), jnp.concatenate([w, costate, multipliers[:own]])


def with_blocks(factors: Factors) -> Factors:
    """Add what the passes need to run at logarithmic depth."""
    f = take(factors.stages, 0)
    (k, n), (m, rows) = f.H_next.shape, f.to_y.shape

    def zeros(*sizes: int) -> tuple[Array, ...]:
        return tuple(jnp.zeros(size, f.P_next.dtype) for size in sizes)

    def backward(carry: Any, stage: StageFactors) -> tuple[Pair, Any]:
        return _backward(carry, (stage, zeros(m + 2 * n + rows - k)[0]))

    def forward(carry: Any, stage: StageFactors) -> tuple[Pair, Any]:
        return _forward(carry, (stage, _Offsets(*zeros(m, n, m, n, k))))

    return factors._replace(
        blocks=(
            linear_parts(backward, zeros(n, k), factors.stages, reverse=True),
            linear_parts(forward, zeros(n, k), factors.stages, reverse=False),
        )
    )


def _walk(factors: Factors, step: Step[Pair], start: Pair, xs: Any, reverse: bool) -> Any:
    if factors.blocks is None:
        return scan(step, start, xs, reverse=reverse)
    return affine_scan(step, start, xs, factors.blocks[0 if reverse else 1], reverse=reverse)


def backward_pass(factors: Factors, data: Vector) -> tuple[Pair, _Offsets]:
    """Return (p_0, h_0) and every stage's offsets."""
    start = data.x_N, mul(factors.to_h_N, data.terminal)
    return _walk(factors, _backward, start, (factors.stages, data.table), reverse=True)


def substitute(factors: Factors, data: Vector) -> Vector:
    """Solve K z + data = 0. Rows that were found dependent get a zero multiplier."""
    (p_0, h_0), left = backward_pass(factors, data)
    x0 = data.initial
    costate_0, across = _costate(factors.H_0, factors.P_0, p_0, x0, jnp.zeros_like(h_0))
    (x_N, across), rows = _walk(factors, _forward, (x0, across), (factors.stages, left), False)
    return data.like(rows, x_N, mul(across, factors.to_h_N), costate_0)


@custom_vmap
def substitute_sharing_work(factors: Factors, data: Vector, plan: Plan) -> Vector:
    """`substitute`, which `vmap` over many values of x0 alone turns into one matrix product."""
    return substitute(factors, data)


@substitute_sharing_work.def_vmap
def _superpose(
    size: int, batched: list[Any], factors: Factors, data: Vector, plan: Plan
) -> tuple[Vector, Vector]:
    flags, everything = batched[:2], jax.tree.map(lambda _: True, data)
    if not (flags[1].initial and sum(jax.tree.leaves(flags)) == 1 and size > 2 * data.n):
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(flags))
        return jax.vmap(substitute, axes)(factors, data), everything

    def respond(unit: Float[Array, " n+1"]) -> Vector:
        """Solve for one coordinate of x0 alone, or for all the other data."""
        others = Vector(unit[-1] * data.table, unit[-1] * data.last, unit[:-1], data.m)
        return plan.fused(substitute)(factors, others)

    units = vary_together(jnp.eye(data.n + 1, dtype=data.initial.dtype), factors, data.table)
    responses = lax.map(respond, units) if plan.small else jax.vmap(respond)(units)
    weights = jnp.pad(data.initial, ((0, 0), (0, 1)), constant_values=1)
    combine = functools.partial(jnp.tensordot, weights, axes=1, precision="highest")
    return jax.tree.map(combine, responses), everything
