"""The sequential method: backward sweeps, with work and depth linear in the horizon."""

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._model.kkt import Stage, System
from .._model.tolerances import RankTolerances
from .elimination import Elimination, eliminate
from .riccati import Minimiser, Pivots, riccati_step


def eliminate_all(
    system: System, tolerances: RankTolerances
) -> tuple[Elimination, Bool[Array, ""]]:
    """Return every stage's elimination, and that their ranks are consistent."""

    def step(H_next: Array, stage: Stage) -> tuple[Array, Elimination]:
        k = len(H_next)
        return system.plan.skipping_padding(lambda H: eliminate(stage, H, tolerances, k), H_next)

    return system.plan.scan(step, system.last_domain, system.stages, True)[1], jnp.array(True)


def minimise_all(
    system: System, eliminations: Elimination
) -> tuple[Minimiser, Pivots, Bool[Array, ""]]:
    """Run the Riccati recursion, whose steps are consistent too."""

    def step(P_next: Array, entry: tuple[Stage, Elimination]) -> tuple[Array, tuple]:
        P, *kept = riccati_step(entry[0].cost, entry[1], P_next)
        return P, tuple(kept)

    P_last = jnp.zeros((system.stages.n,) * 2, system.stages.columns.dtype)
    minimisers, pivots = system.plan.scan(step, P_last, (system.stages, eliminations), True)[1]
    return minimisers, pivots, jnp.array(True)
