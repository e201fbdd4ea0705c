"""The sequential method: one backward sweep does domains, elimination and Riccati recursion."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ._devices import vary_together
from ._elimination import Elimination, eliminate, eliminate_terminal
from ._kkt import Stage, System
from ._loops import scan
from ._riccati import margin, riccati_step
from ._substitute import Factors, StageFactors

_Carry = tuple[Array, Array, Array, Array]  # H, P, and the largest size and least margin so far


def _eliminate(stage: Stage, H_next: Array, rank_tol: Array, few: int | None) -> Elimination:
    """Like `eliminate`, but where at most `few` rows are inherited, skip the padding after them."""
    k = len(H_next)
    if few is None or few >= k:
        return eliminate(stage, H_next, rank_tol)

    def without_padding() -> Elimination:
        own = eliminate(stage, H_next[:few], rank_tol, domain_rows=k)
        to_y, to_h = (jnp.pad(matrix, ((0, 0), (0, k - few))) for matrix in (own.to_y, own.to_h))
        return vary_together(own._replace(to_y=to_y, to_h=to_h), H_next)

    def with_all_rows() -> Elimination:
        return vary_together(eliminate(stage, H_next, rank_tol), H_next)

    return lax.cond(jnp.any(H_next[few] != 0), with_all_rows, without_padding)


def factor(system: System, rank_tol: Float[Array, ""]) -> Factors:
    """Factor K with work and depth linear in the horizon."""
    H_N, to_h_N = eliminate_terminal(system, rank_tol)

    def step(carry: _Carry, stage: Stage) -> tuple[_Carry, StageFactors]:
        H_next, P_next, size, least = carry
        elimination = _eliminate(stage, H_next, rank_tol, system.plan.usual_rows)
        P, gain, hessian, health = riccati_step(stage.cost, elimination, P_next)
        size = jnp.maximum(size, health.size)
        least = jnp.minimum(least, margin(health.curvature, size))
        kept = StageFactors.collect(H_next, P_next, elimination, gain, hessian)
        return (elimination.H, P, size, least), kept

    start = H_N, system.Q_N, jnp.zeros_like(rank_tol), jnp.ones_like(rank_tol)
    (H_0, P_0, _, least), stages = scan(step, start, system.stages, reverse=True)
    return Factors(stages, H_0, P_0, to_h_N, least)
