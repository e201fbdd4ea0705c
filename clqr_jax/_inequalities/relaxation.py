"""The factors of a problem whose bounds are left out. They depend on its matrices alone.

They give the interior-point method its start and its eliminations. And since the sweeps run
backwards, they are also the factors of any active set, in all stages after its last bound.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.control import Flag, Index, blank, iterate, when
from .._backend.sharding import vary_together
from .._checked.factorization import convexity, eliminate, riccati_pass
from .._checked.scaling import ScaledSystem, equilibrate
from .._kkt.assembly import Matrices
from .._kkt.system import Stage
from .._method.riccati import Minimiser, Pivots
from .._method.sequential import KnownTail
from .._problem.tolerances import RankTolerances, precision


class Relaxation(NamedTuple):
    scaled: ScaledSystem
    tail: KnownTail  # If the Hessian had to be shifted, its `start` is beyond the last slot.
    is_convex: Flag  # on the equalities' null space, according to the Riccati pivots
    is_strictly_convex: Flag


class _Attempt(NamedTuple):
    minimisers: Minimiser
    pivots: Pivots
    is_convex: Flag
    is_strictly_convex: Flag
    attempts: Index  # so far


@jax.jit
def relax(matrices: Matrices, tolerances: RankTolerances) -> Relaxation:
    """Scale and factor. Unless the curvature is clearly positive, try again with a slight shift."""
    scaled = matrices.plan.written_out(equilibrate(matrices))
    system, columns = scaled.system, scaled.system.stages.columns
    eliminations, consistent = eliminate(system, tolerances)
    slight, diagonal = precision(columns.dtype).pivot, np.eye(columns.shape[1], system.stages.d) > 0

    @jax.jit(inline=True)
    def attempt(count: Index) -> _Attempt:
        shifted = jnp.where((count > 0) & diagonal[None], columns + slight, columns)
        own = dataclasses.replace(system, stages=Stage(shifted, system.stages.n))
        minimisers, pivots, agrees = riccati_pass(own, eliminations)
        convex, least_pivot = convexity(pivots, agrees & consistent)
        return _Attempt(minimisers, pivots, convex, convex & (least_pivot > slight**0.5), count + 1)

    end = iterate(
        lambda was: attempt(was.attempts),
        vary_together(blank(lambda: attempt(jnp.int32(0))), columns),
        lambda now: now.is_strictly_convex | (now.attempts == 2),
    )
    start = jnp.where(end.attempts == 1, 0, jnp.int32(system.plan.slots))
    tail = KnownTail(start, eliminations, end.minimisers, end.pivots)
    return Relaxation(scaled, tail, end.is_convex, end.is_strictly_convex)


class StoredRelaxation(NamedTuple):
    """A relaxation that is kept for later solves, and the matrices that it belongs to."""

    matrices: Matrices
    relaxation: Relaxation


@jax.jit
def reuse_or_relax(given: tuple[Matrices, RankTolerances, StoredRelaxation | None]) -> Relaxation:
    """Return the stored relaxation if it is of these matrices, and else compute theirs."""
    matrices, tolerances, stored = given
    if stored is None or _shapes(stored.matrices) != _shapes(matrices):
        return relax(matrices, tolerances)
    differ = jax.tree.map(lambda a, b: jnp.any(a != b), stored.matrices, matrices)
    has_changed = jnp.any(jnp.stack(jax.tree.leaves(differ)))
    return when(has_changed, lambda: relax(matrices, tolerances), stored.relaxation)


def _shapes(matrices: Matrices) -> tuple:
    leaves, structure = jax.tree.flatten(matrices)
    return structure, [leaf.shape for leaf in leaves]
