"""Finds every stage's feasible states by a suffix scan (the paper's "Feasible-domain scan").

Only the matrices H_i are found here, from relations without offsets, so no vector of the problem is
needed. The offsets h_i then follow from an affine recursion, see `elimination.offsets`.
"""

import functools

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.blocked_scan import append, for_each_block, suffixes, sweep
from .._backend.float_bits import largest
from .._backend.products import mul
from .._kkt.system import Stage, System
from .._problem.tolerances import RankTolerances
from .elimination import eliminate
from .relation import AffineRelation, compose, from_basis, project


def precede(stage: Stage, later: AffineRelation, tol: Array) -> AffineRelation:
    """Compose a stage with a `later` relation: substitute the dynamics, and eliminate u."""
    inherited = mul(later.L[:-1], stage.dynamics)
    own = jnp.pad(stage.rows, ((0, 0), (0, stage.n + 1)))
    equations = jnp.vstack([own, jnp.hstack([inherited, later.R[:-1], later.offset[:-1, None]])])
    return project(equations, stage.m, stage.n, tol * jnp.maximum(1, largest(inherited)))


def scan_domains(system: System, tolerances: RankTolerances) -> Float[Array, "slots k n"]:
    """Return each slot's H_next, at logarithmic depth."""
    stages, H_last = system.stages, system.last_domain
    plan, tol = system.plan, tolerances.pivot
    (k, n), join = H_last.shape, functools.partial(compose, tol=tol)

    entering = H_last[None]
    if plan.blocks > 1:
        unit = jnp.eye(n, dtype=H_last.dtype) / 2**0.5
        start = for_each_block(from_basis(unit, -unit), plan)

        def extend(later: AffineRelation, stage: Stage) -> tuple[AffineRelation, None]:
            return precede(stage, later, tol), None

        totals, _ = sweep(plan, extend, start, stages, reverse=True)
        last = from_basis(H_last, jnp.zeros_like(H_last))
        entering = append(suffixes(join, totals, last).L[:-1, :k], H_last)

    # A suffix relation constrains only its first state, so within a block `eliminate` composes it.
    def step(H_next: Array, stage: Stage) -> tuple[Array, Array]:
        return eliminate(stage, H_next, tolerances, k)[0], H_next

    return sweep(plan, step, entering, stages, reverse=True)[1]
