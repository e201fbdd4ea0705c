"""One stage's constraint elimination (the paper's "Stage-parallel constraint elimination").

Given the next feasible domain H' x + h' = 0, a stage must meet its own rows and send its
successor into that domain. Row operations split these equations into a part that fixes
controls, u = Y x + Z v + y, and a part on the state alone, H x + h = 0.

Ranks are data, so bases are padded: H has orthonormal rows followed by zero rows, and a
projector stands in for Z and for T. Only matrices enter `eliminate`; it records its row
operations, and `offsets` replays them on the vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._dense import Reduced, mul, orthonormalise
from ._kkt import Stage, System
from ._magnitudes import largest


class Elimination(NamedTuple):
    """A stage with its constraints eliminated. It has r rows of its own and inherits k."""

    dynamics: Float[Array, "n d"]  # [B A], projected onto the next domain
    Y: Float[Array, "m n"]
    free: Float[Array, "m m"]  # Z Z', the projector onto the controls left free
    H: Float[Array, "k n"]
    to_y: Float[Array, "m r+k"]  # from the rows' offsets to y
    to_h: Float[Array, "k r+k"]  # from the rows' offsets to h


def _most_domain_rows(system: System) -> int:
    """Return k, a static bound on the number of equations of any feasible domain."""
    N, r, _ = system.stages.rows.shape
    s_N, n = system.E_N.shape
    return min(n, s_N + N * r)


def project_out(
    rows: Float[Array, "rows columns"], drop: int, keep: int, tol: Array | float
) -> tuple[Float[Array, "drop columns"], Reduced]:
    """Existential projection: eliminate the first `drop` unknowns of a linear system.

    The next `keep` columns are the unknowns that stay; any further ones are right-hand sides.
    Returns the equations that remain on those, and before them the least solution for the
    dropped unknowns, as a matrix over all columns. Its first block is minus the projector onto
    the dropped directions that the equations fix.
    """
    first = orthonormalise(rows, drop, tol)
    pivots = first.basis(min(drop, len(rows)))
    return -mul(pivots[:, :drop].T, pivots), orthonormalise(first.rest()[:, drop:], keep, tol)


def eliminate(
    stage: Stage, H_next: Float[Array, "k n"], rank_tol: Array, domain_rows: int | None = None
) -> Elimination:
    """Eliminate a stage's rows together with the rows it inherits from the next domain."""
    (n, d), k = stage.dynamics.shape, len(H_next) if domain_rows is None else domain_rows
    m = d - n
    # Inherited rows keep their length: of two dependent rows the longer becomes the pivot,
    # which is the choice that does not magnify offsets from stage to stage.
    inherited = mul(H_next, stage.dynamics)
    rows = jnp.vstack([stage.rows, inherited])
    tol = rank_tol * jnp.maximum(1, largest(inherited))
    tracked = jnp.hstack([rows, jnp.eye(len(rows), dtype=rows.dtype)])
    solved, remaining = project_out(tracked, m, n, tol)
    domain = remaining.basis(k)
    return Elimination(
        dynamics=stage.dynamics - mul(H_next.T, inherited),
        Y=solved[:, m:d],
        free=jnp.eye(m, dtype=rows.dtype) + solved[:, :m],
        H=domain[:, :n],
        to_y=solved[:, d:],
        to_h=domain[:, n:],
    )


def eliminate_terminal(
    system: System, rank_tol: Array
) -> tuple[Float[Array, "k n"], Float[Array, "k s_N"]]:
    """Return H_N, and the map from e_N to h_N."""
    s_N, n = system.E_N.shape
    tracked = jnp.hstack([system.E_N, jnp.eye(s_N, dtype=system.E_N.dtype)])
    domain = orthonormalise(tracked, n, rank_tol).basis(_most_domain_rows(system))
    return domain[:, :n], domain[:, n:]


def offsets(
    to_y: Float[Array, "m r+k"],
    to_h: Float[Array, "k r+k"],
    H_next: Float[Array, "k n"],
    h_next: Float[Array, " k"],
    c: Float[Array, " n"],
    row_offsets: Float[Array, " r"],
) -> tuple[Float[Array, " m"], Float[Array, " k"], Float[Array, " n"]]:
    """Return y, h, and the offset of the dynamics projected onto the next domain."""
    inherited = mul(H_next, c) + h_next
    stacked = jnp.concatenate([row_offsets, inherited])
    return mul(to_y, stacked), mul(to_h, stacked), c - mul(inherited, H_next)
