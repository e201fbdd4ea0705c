"""The suffix scan that finds every stage's feasible states (the paper's "Feasible-domain scan").

Only the directions H_i are found here, from relations without offsets: they depend on the
matrices alone. The offsets h_i then follow an affine recursion, see `offsets`.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._blocks import block_starts, for_each_block, suffixes, sweep
from ._elimination import eliminate, project_out
from ._kkt import Stage, System, append
from ._loops import when
from ._magnitudes import largest
from ._relation import AffineRelation, contract, project, unary


def base_relation(stage: Stage, rank_tol: Array) -> AffineRelation:
    """Return the pairs (x_i, x_{i+1}) that some control connects."""
    n, d = stage.dynamics.shape
    dynamics = jnp.hstack([stage.dynamics, -jnp.eye(n, n + 1, dtype=stage.dynamics.dtype)])
    equations = jnp.vstack([dynamics, jnp.pad(stage.rows, ((0, 0), (0, n + 1)))])
    return project(equations, d - n, n, rank_tol * jnp.maximum(1, largest(dynamics)))[0]


def _scan_domains(stages: Stage, H_N: Array, rank_tol: Array) -> Array:
    (N, n, _), k = stages.dynamics.shape, len(H_N)

    def compose(first: AffineRelation, second: AffineRelation) -> AffineRelation:
        return contract(first, second, rank_tol)[0]

    entering = H_N[None]
    if len(block_starts(N)) > 1:
        relations = jax.vmap(base_relation, (0, None))(stages, rank_tol)
        unit = jnp.eye(n, dtype=H_N.dtype)
        start = for_each_block(AffineRelation(unit, -unit, jnp.zeros_like(unit[0])), N)
        totals, _ = sweep(lambda t, r: (compose(r, t), None), start, relations, reverse=True)
        terminal = unary(H_N, jnp.zeros_like(H_N[:, 0]), rank_tol)
        entering = append(suffixes(compose, totals, terminal).L[:-1, :k], H_N)

    # A suffix has one endpoint, so inside a block a stage's elimination does the composing.
    def step(H_next: Array, stage: Stage) -> tuple[Array, Array]:
        return eliminate(stage, H_next, rank_tol).H, H_next

    return sweep(step, entering, stages, reverse=True)[1]


def successor_domains(
    system: System, H_N: Float[Array, "k n"], rank_tol: Array
) -> Float[Array, "N k n"]:
    """Return H_1 to H_N at logarithmic depth. The scan is skipped if no state is restricted."""
    N, n, d = system.stages.dynamics.shape
    unrestricted = jnp.zeros((N, *H_N.shape), H_N.dtype)
    if len(H_N) == 0:
        return unrestricted
    state_rows = jax.vmap(lambda rows: project_out(rows, d - n, n, rank_tol)[1])(system.stages.rows)
    restricted = jnp.any(state_rows.chosen >= 0) | jnp.any(H_N != 0)
    return when(restricted, lambda: _scan_domains(system.stages, H_N, rank_tol), unrestricted)
