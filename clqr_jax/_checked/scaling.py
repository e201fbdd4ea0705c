"""Scales the KKT system, so that the answer is independent of the units of variables and cost.

The solver works on D K D and D b / β, and returns z = β D ẑ. D is diagonal, also scales the rows,
and depends on the matrices alone; β brings the largest entry of b to about 1. Both are powers of
two, stored as logarithms, so scaling is exact and no intermediate result overflows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.control import Index, first_that_holds
from .._backend.float_bits import (
    LOG_ZERO,
    OCTAVE,
    exp,
    is_finite,
    is_zero,
    largest,
    log,
    most,
    peak,
    scale,
    whole_octaves,
)
from .._backend.plan import Plan, Repeated, Shifted
from .._backend.products import pad_to
from .._kkt.assembly import KKTVector, Matrices, Slot
from .._kkt.system import Stage, System, Table, first_slot, last_slot
from .._problem.status import Status
from .units import find_units, reach

PADDING = 2 * LOG_ZERO  # marks padding in D, whereas an all-zero row is marked by LOG_ZERO


class ScaledSystem(NamedTuple):
    system: System
    D: Int[Array, "slots d+n+r"]
    finite: Bool[Array, " slots"]  # whether each slot's matrices are free of NaN and inf

    @property
    def relative_units(self) -> Float[Array, "slots d"]:
        """The unit of each state and control, relative to its largest along the horizon."""
        stages, plan = self.system.stages, self.system.plan
        units = jnp.where(plan.in_use, self.D[:, : stages.d], PADDING)
        return exp(units - jnp.max(units, 0, keepdims=True), stages.columns.dtype)


def row_factors(rows: Float[Array, "*stack k d"], units: Int[Array, "*stack d"]) -> Array:
    """Return the log factors that bring each row's largest entry, in these units, into [½, 1)."""
    sizes = peak(log(rows) + units[..., None, :], -1, LOG_ZERO)
    return jnp.where(is_zero(sizes), LOG_ZERO, -whole_octaves(sizes) - OCTAVE)


def _scale_each(matrices: Matrices, units: Int[Array, "*slots d"]) -> ScaledSystem:
    (n, m), d, plan = matrices.fields["B"].shape[-2:], units.shape[-1], matrices.plan

    def scale_stage(entry: tuple[Slot, tuple[Array, Array] | None]) -> tuple[Stage, Array, Array]:
        slot, (own, following) = entry[0], entry[1] or (units, units)
        raw, real = matrices.stage(slot), matrices.is_real(slot)
        w = jnp.where(real[:d], own, PADDING)
        by_size = row_factors(raw.constraints, w)
        by_unit = pad_to(jnp.where(real[d:], -following[m:], PADDING), len(by_size))
        is_row = (np.arange(len(by_size)) >= n) | matrices.is_terminal(slot)
        D = jnp.concatenate([w, jnp.where(is_row, by_size, by_unit)])
        # A unit cost holds each control that is only padding at zero.
        idle = jnp.eye(len(D), d, dtype=bool) & (~real[:d] & (np.arange(d) < m))[None]
        columns = jnp.where(idle, 1, scale(raw.columns, D[:, None] + D[None, :d]))
        return Stage(columns, n), D, jnp.isfinite(largest(most(raw.columns, 0)))

    by_stage = (units, Shifted(units, 1)) if units.ndim == 2 else None
    stages, D, finite = plan.map(scale_stage, (matrices.slots, by_stage))
    return ScaledSystem(System(stages, plan, len(matrices.E_N)), D, finite)


def scale_matrices(matrices: Matrices, units: Int[Array, "*slots d"]) -> ScaledSystem:
    """Apply the units and scale the rows. A looped plan stores a time-invariant stage only once."""
    plan = matrices.plan
    if not plan.looped or matrices.is_time_varying or units.ndim == 2:
        return _scale_each(matrices, units)
    return _repeated(_scale_each(matrices._replace(plan=Plan(3, looped=True)), units), plan)


def _repeated(short: ScaledSystem, plan: Plan) -> ScaledSystem:
    """Extend a short horizon to the plan's by repeating its middle slot."""
    stages, D, finite = jax.tree.map(Repeated, (short.system.stages, short.D, short.finite))
    system = System(stages, plan, short.system.terminal_rows)
    return ScaledSystem(system, *plan.written_out((D, finite)))


def equilibrate(matrices: Matrices) -> ScaledSystem:
    """Find the units and scale. Of many equal stages, only those near the ends are looked at."""
    plan, k = matrices.plan, reach(len(matrices.Q_N))
    if not (plan.has_equal_stages and matrices.is_time_varying and plan.slots > 4 * k):
        return scale_matrices(matrices, find_units(matrices, plan.count))
    fields = {
        name: jnp.concatenate([field[:k], field[1 - k :]]) if field.ndim == 3 else field
        for name, field in matrices.fields.items()
    }
    short = matrices._replace(fields=fields, plan=Plan(2 * k + 1, looped=True))
    units = find_units(short, plan.count)
    # The middle stage will be followed by itself, so its next state must have the same units.
    return _repeated(_scale_each(short, units.at[k + 1].set(units[k])), plan)


def with_slope_raised(scaled: ScaledSystem, data: KKTVector) -> Int[Array, "slots d+n+r"]:
    """Return a D that scales a purely linear cost up to the size of the offsets.

    Otherwise the cost might be taken for rounding. Its Hessian must be zero: only then does its
    scale leave D K D unchanged.
    """
    D, stages = scaled.D, scaled.system.stages
    sizes = peak(
        log(data.table.at[0, stages.d : stages.d + stages.n].set(data.x0)) + D, 0, LOG_ZERO
    )
    slope, offset = (peak(part, least=LOG_ZERO) for part in jnp.split(sizes, [stages.d]))
    shift = jnp.where(is_zero(slope), 0, whole_octaves(jnp.maximum(offset - slope, 0) >> 1))
    shifted = D + jnp.where(np.arange(D.shape[1]) < stages.d, shift, -shift)[None]
    return jnp.where(is_zero(D), D, shifted)


class DataFlaws(NamedTuple):
    not_finite: Int[Array, ""]  # the first slot whose data hold NaN or inf, or -1
    contradictory: Int[Array, ""]  # the last slot with a row 0 = γ for some γ ≠ 0, or -1

    def status(self, otherwise: Status) -> tuple[Index, Index]:
        """Return the status that these flaws imply, and the slot at fault."""
        return first_that_holds(
            (self.not_finite >= 0, (Status.NOT_FINITE.code, self.not_finite)),
            (self.contradictory >= 0, (Status.INFEASIBLE.code, self.contradictory)),
            otherwise=(jnp.int32(otherwise), jnp.int32(-1)),
        )


class RightHandSide(NamedTuple):
    """D b / β as `share * shared` plus x0, so that `vmap` over x0 does not batch `shared`."""

    shared: Table  # b without x0, normalised to a largest entry near 1
    share: Float[Array, ""]
    x0: Float[Array, " n"]
    beta: Int[Array, ""]
    flaws: DataFlaws

    def table(self, d: int) -> Table:
        table = self.share * self.shared
        first = table[:1, d : d + len(self.x0)] + self.x0[None]
        return lax.dynamic_update_slice(table, first, (0, d))


@jax.jit
def scale_data(scaled: ScaledSystem, data: KKTVector, least: Array | None = None) -> RightHandSide:
    """Scale a right-hand side, with log β no smaller than `least`, and find its `DataFlaws`."""
    (system, D, finite), dtype = scaled, data.table.dtype
    d, n, in_use = system.stages.d, system.stages.n, system.plan.in_use
    sizes, of_x0, units = log(data.table), log(data.x0), D[0, d : d + n]
    size = whole_octaves(peak(sizes + D, least=LOG_ZERO))
    beta = jnp.maximum(jnp.max(of_x0 + units), size if least is None else jnp.maximum(size, least))
    beta = jnp.where(is_zero(beta), 0, whole_octaves(beta))
    shared = scale(data.table, D - jnp.where(is_zero(size), 0, size))
    first = first_slot(in_use & ~(finite[:, None] & is_finite(sizes, dtype)))
    first = jnp.where(jnp.all(is_finite(of_x0, dtype)), first, 0)
    flaws = DataFlaws(first, last_slot((D == LOG_ZERO) & ~is_zero(sizes)))
    return RightHandSide(shared, exp(size - beta, dtype), scale(data.x0, units - beta), beta, flaws)
