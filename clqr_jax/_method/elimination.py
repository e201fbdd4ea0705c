"""Eliminates one stage's constraints (the paper's "Stage-parallel constraint elimination").

A stage must satisfy its own equality rows, and those it inherits: its next state must lie in the
domain H_next x + h_next = 0. Row operations split these equations into a part that determines
controls, u = Y x + Z v + y, and a part on the state alone, H x + h = 0.

Ranks are known only at run time, so bases are padded: H has orthonormal rows followed by zero rows,
and projectors replace the null-space bases Z and T. `eliminate` takes only matrices and records its
row operations, which `offsets` then applies to the vectors.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend.dense import Echelon, orthonormalise
from .._backend.float_bits import largest
from .._backend.products import computed_once, mul, pad_to
from .._kkt.system import Stage, System
from .._problem.tolerances import RankTolerances


class StageRecord(NamedTuple):
    H_next: Float[Array, "k n"]
    dynamics: Float[Array, "n d"]  # [B A], projected onto the next domain
    operations: Float[Array, "m+k r+k"]  # from the offsets of r own and k inherited rows to y, h


class Elimination(NamedTuple):
    record: StageRecord
    controls: Float[Array, "m d"]  # [Z Z'  Y]; Z Z' projects onto the controls left free
    # Whether coefficients were dropped for being small, although their terms did not cancel.
    weak: Bool[Array, ""]


def least_solution(echelon: Echelon, drop: int) -> Float[Array, "drop columns"]:
    """Return the minimum-norm solution for the first `drop` unknowns, as a map of all columns.

    Its first block is minus the projector onto the directions that the equations determine.
    """
    return -mul(jnp.where(echelon.is_leading[None], echelon.rows[:, :drop].T, 0), echelon.rows)


def _is_weak(stage: Stage, H_next: Array, echelon: Echelon, tol: Array) -> Bool[Array, ""]:
    """Whether a dropped part of a row, on u or on x, exceeds `tol` times the terms that made it."""
    on_controls = np.arange(stage.d) < stage.m
    groups = np.stack([on_controls, ~on_controls], axis=1).astype(H_next.dtype)
    sizes = mul(jnp.abs(stage.constraints), groups)
    sizes = jnp.vstack([sizes[stage.n :], mul(jnp.abs(H_next), sizes[: stage.n])])
    left, operations = jnp.split(jnp.abs(echelon.rows), [stage.d], axis=1)
    dropped = jnp.stack([~echelon.is_leading, echelon.is_dependent], axis=1)
    return jnp.any(dropped & (mul(left, groups) > tol * mul(operations, sizes)))


def eliminate(
    stage: Stage, H_next: Float[Array, "inherited n"], tolerances: RankTolerances, k: int
) -> tuple[Float[Array, "k n"], Elimination]:
    """Eliminate a stage's own and inherited rows. Return its domain's H, and the elimination.

    The results are padded for domains of k rows, however few `H_next` has.
    """
    m, d, dtype = stage.m, stage.d, H_next.dtype
    # Inherited rows are not normalised: of two dependent rows the longer then becomes the pivot,
    # which keeps the offsets from being amplified from stage to stage.
    inherited = mul(H_next, stage.dynamics)
    rows = jnp.vstack([stage.rows, inherited])
    tol = tolerances.pivot * jnp.maximum(1, largest(inherited))
    echelon = orthonormalise(jnp.hstack([rows, jnp.eye(len(rows), dtype=dtype)]), stage.n, tol, m)
    echelon = computed_once(echelon)
    solved, domain = least_solution(echelon, m), echelon.basis(k)
    operations = jnp.vstack([solved[:, d:], domain[:, d:]])
    return domain[:, m:d], Elimination(
        StageRecord(
            pad_to(H_next, k),
            dynamics=stage.dynamics - mul(H_next.T, inherited),
            operations=pad_to(operations, m + k, len(stage.rows) + k),
        ),
        controls=jnp.eye(m, d, dtype=dtype) + solved[:, :d],
        weak=_is_weak(stage, H_next, echelon, tolerances.dependent),
    )


def in_basis(found: Elimination, own: Float[Array, "k n"], H: Float[Array, "k n"]) -> Elimination:
    """Adapt an elimination to give the offset h for the basis H of its domain, not for `own`."""
    to_y, to_h = jnp.split(found.record.operations, [len(found.controls)])
    operations = jnp.vstack([to_y, mul(mul(H, own.T), to_h)])
    return found._replace(record=found.record._replace(operations=operations))


def with_zero_rows(found: Elimination, r: int, k: int) -> Elimination:
    """Pad a stack of eliminations for stages of r rows and domains of k, the new ones all zero."""
    (H_next, dynamics, operations), (slots, m, _) = found.record, found.controls.shape
    own, inherited = jnp.split(operations, [operations.shape[2] - H_next.shape[1]], axis=2)
    operations = jnp.dstack([pad_to(own, slots, m + k, r), pad_to(inherited, slots, m + k, k)])
    return found._replace(record=StageRecord(pad_to(H_next, slots, k), dynamics, operations))


def by_mask(system: System) -> Elimination:
    """Eliminate stages that have no rows, or only rows that each fix one control."""
    stages, slots, dtype = system.stages, system.plan.slots, system.stages.columns.dtype
    m, n, d = stages.m, stages.n, stages.d
    controls = jnp.broadcast_to(jnp.eye(m, d, dtype=dtype), (slots, m, d))
    operations = jnp.zeros((slots, m, 0), dtype)
    if system.rows_fix_controls:
        controls, operations = controls - stages.rows, -stages.rows[..., :m]
    record = StageRecord(jnp.zeros((slots, 0, n), dtype), stages.dynamics, operations)
    return Elimination(record, controls, weak=jnp.zeros(slots, bool))


class Offsets(NamedTuple):
    y: Float[Array, " m"]
    h: Float[Array, " k"]
    c: Float[Array, " n"]  # the offset of the projected dynamics


def offsets(
    record: StageRecord, h_next: Float[Array, " k"], c: Float[Array, " n"], own: Float[Array, " r"]
) -> Offsets:
    """Apply a stage's row operations to the offsets of its dynamics and of its `own` rows."""
    inherited = mul(record.H_next, c) + h_next
    both = mul(record.operations, jnp.concatenate([own, inherited]))
    m = len(both) - len(h_next)
    return Offsets(both[:m], both[m:], c - mul(inherited, record.H_next))
