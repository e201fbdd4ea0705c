"""The sequential method: backward sweeps, with work and depth linear in the horizon."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.control import Index
from .._backend.products import entry
from .._kkt.system import Stage, System
from .._problem.tolerances import RankTolerances
from .elimination import Elimination, eliminate, with_zero_rows
from .riccati import Minimiser, Pivots, riccati_step


class KnownTail(NamedTuple):
    """The results for another system, whose stages are the same from the slot `start` on.

    That system may lack some last rows of each stage, if those are zero in the common stages.
    """

    start: Index
    eliminations: Elimination
    minimisers: Minimiser
    pivots: Pivots


def eliminate_all(
    system: System, tolerances: RankTolerances, tail: KnownTail | None = None
) -> tuple[Elimination, Bool[Array, ""]]:
    """Eliminate every stage's rows, last to first. One sweep is always consistent, hence True."""
    plan, k = system.plan, len(system.last_domain)

    def step(H_next: Float[Array, "k n"], stage: Stage) -> tuple[Array, Elimination]:
        return plan.skipping_padding(lambda H: eliminate(stage, H, tolerances, k), H_next)

    if tail is None:
        return plan.scan_until_steady(step, system.last_domain, system.stages), jnp.array(True)
    known = with_zero_rows(tail.eliminations, system.stages.rows.shape[1], k)
    H_next = entry(known.record.H_next, tail.start - 1)
    return plan.scan_head(step, H_next, system.stages, True, tail.start, known)[1], jnp.array(True)


def minimise_all(
    system: System, eliminations: Elimination, tail: KnownTail | None = None
) -> tuple[Minimiser, Pivots, Bool[Array, ""]]:
    """Run the Riccati recursion. One sweep is always consistent, hence True."""
    plan, n, stages = system.plan, system.stages.n, (system.stages, eliminations)
    if tail is None:
        last = jnp.zeros((n, n), system.stages.columns.dtype)
        _, found = plan.scan(riccati_step, last, stages, True)
    else:
        P_next = entry(tail.minimisers.P_next, tail.start - 1)
        known = tail.minimisers, tail.pivots
        _, found = plan.scan_head(riccati_step, P_next, stages, True, tail.start, known)
    minimisers, pivots = found
    return minimisers, pivots, jnp.array(True)
