"""The parallel method, the paper's Algorithm 1: linear work and logarithmic depth."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from ._blocks import BLOCK, block_starts, suffixes, sweep
from ._dense import mul
from ._domains import successor_domains
from ._elimination import Elimination, eliminate, eliminate_terminal
from ._kkt import System, append, prepend
from ._magnitudes import largest
from ._riccati import Interval, margin, riccati_step
from ._substitute import Factors, StageFactors, with_blocks
from ._tolerances import precision


def _agree(a: Float[Array, "count n n"], b: Float[Array, "count n n"]) -> Bool[Array, ""]:
    gap, size = jax.vmap(largest)(a - b), jax.vmap(largest)(a)
    return jnp.all(gap <= precision(a.dtype).eps ** 0.25 * jnp.maximum(size, 1))


def eliminate_all(
    system: System, H_N: Float[Array, "k n"], rank_tol: Array
) -> tuple[Elimination, Float[Array, "N k n"], Bool[Array, ""]]:
    """Return every stage's elimination, H_1 to H_N, and whether the two tell the same ranks."""
    H_next = successor_domains(system, H_N, rank_tol)
    local = jax.vmap(eliminate, (0, 0, None))(system.stages, H_next, rank_tol)
    # A stage finds its own domain again, in another basis than the scan gave its predecessor.
    H = prepend(local.H[0], H_next[:-1])
    each = jax.vmap(mul)
    aligned = local._replace(H=H, to_h=each(each(H, local.H.mT), local.to_h))
    return aligned, H_next, _agree(each(H.mT, H), each(local.H.mT, local.H))


def _costs_to_go(system: System, eliminations: Elimination) -> Float[Array, "blocks n n"]:
    """Return P at the end of every block."""
    N, n, _ = system.stages.dynamics.shape
    if len(block_starts(N)) == 1:
        return system.Q_N[None]
    # Each block borrows the state cost of the stage after it, so that R may be singular.
    lent = system.stages.cost[::BLOCK, -n:, -n:]
    start = jax.vmap(Interval.empty)(append(lent[1:], system.Q_N))
    entries = system.stages.cost, eliminations
    totals, _ = sweep(lambda t, e: (t.extend(*e), None), start, entries, reverse=True)
    stacked = jnp.stack(totals._replace(P=totals.P - lent), axis=1)
    nothing = jnp.stack(Interval.empty(jnp.zeros_like(system.Q_N)))
    beyond = suffixes(lambda a, b: jnp.stack(Interval(*a).compose(Interval(*b))), stacked, nothing)
    return Interval(*jnp.unstack(beyond, axis=1)).P + start.P


def factor(system: System, rank_tol: Float[Array, ""]) -> Factors:
    """Factor K for a horizon of at least one stage."""
    H_N, to_h_N = eliminate_terminal(system, rank_tol)
    eliminations, H_next, same_ranks = eliminate_all(system, H_N, rank_tol)

    def step(P_next: Array, entry: tuple[Array, Elimination]) -> tuple[Array, tuple]:
        P, *kept = riccati_step(*entry, P_next)
        return P, (P_next, *kept)

    entering = _costs_to_go(system, eliminations)
    entries = system.stages.cost, eliminations
    leaving, (P_next, gain, hessian, health) = sweep(step, entering, entries, reverse=True)
    stages = StageFactors.collect(H_next, P_next, eliminations, gain, hessian)
    coherent = same_ranks & _agree(leaving[1:], entering[:-1])
    margins = margin(health.curvature, lax.cummax(health.size, reverse=True))
    least = jnp.where(coherent, jnp.min(margins), 0)
    return with_blocks(Factors(stages, eliminations.H[0], leaving[0], to_h_N, least))
