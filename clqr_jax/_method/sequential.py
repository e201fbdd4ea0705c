"""The sequential method: backward sweeps, with work and depth linear in the horizon."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._model.kkt import Stage, System
from .._model.tolerances import RankTolerances
from .elimination import Elimination, eliminate
from .riccati import Minimiser, Pivots, riccati_step


def _eliminate(
    system: System, tolerances: RankTolerances, H_next: Float[Array, "k n"], stage: Stage
) -> tuple[Float[Array, "k n"], Elimination]:
    k = len(H_next)
    return system.plan.skipping_padding(lambda H: eliminate(stage, H, tolerances, k), H_next)


def _last_cost(system: System) -> Float[Array, "n n"]:
    return jnp.zeros((system.stages.n,) * 2, system.stages.columns.dtype)


def eliminate_all(
    system: System, tolerances: RankTolerances
) -> tuple[Elimination, Bool[Array, ""]]:
    """Return every stage's elimination, and that their ranks are consistent."""
    step = functools.partial(_eliminate, system, tolerances)
    return system.plan.scan(step, system.last_domain, system.stages, True)[1], jnp.array(True)


def minimise_all(
    system: System, eliminations: Elimination
) -> tuple[Minimiser, Pivots, Bool[Array, ""]]:
    """Run the Riccati recursion, whose steps are consistent too."""

    def step(P_next: Array, entry: tuple[Stage, Elimination]) -> tuple[Array, tuple]:
        P, *kept = riccati_step(entry[0].cost, entry[1], P_next)
        return P, tuple(kept)

    stages = system.stages, eliminations
    minimisers, pivots = system.plan.scan(step, _last_cost(system), stages, True)[1]
    return minimisers, pivots, jnp.array(True)


def factor_all(
    system: System, tolerances: RankTolerances
) -> tuple[Elimination, Minimiser, Pivots, Bool[Array, ""]]:
    """Do both in one sweep, while each stage is in the cache."""

    def step(later: tuple[Array, Array], stage: Stage) -> tuple[tuple[Array, Array], tuple]:
        H, elimination = _eliminate(system, tolerances, later[0], stage)
        P, *kept = riccati_step(stage.cost, elimination, later[1])
        return (H, P), (elimination, *kept)

    last = system.last_domain, _last_cost(system)
    eliminations, minimisers, pivots = system.plan.scan(step, last, system.stages, True)[1]
    return eliminations, minimisers, pivots, jnp.array(True)
