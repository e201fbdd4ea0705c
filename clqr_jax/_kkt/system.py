"""The KKT system `K z + b = 0` as a chain of N + 2 stages that all look alike.

A stage's variables are w = (u, x), controls first because they are eliminated first. The chain
runs from the state 0 to the state 0, and its two outer stages hold the boundary conditions:

    slot 0       x_0 = x0                 dynamics with A = 0, B = 0, c = x0, and λ_0 = -α
    slot i + 1   stage i of the problem
    slot N + 1   0 = E_N x_N + e_N        dynamics with A = E_N, B = 0, c = e_N, and λ = η_N

A vector is a table with a row for each slot: (u, x, λ_next, μ, η) for the unknowns z, and
(r, q, c, d, e) for the data b. Terminal constraints beyond the first n take the columns of μ and η.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._backend.plan import INDEX, Plan, Shifted, static_field
from .._backend.products import extended_sum, mul, pad_to

Table = Float[Array, "slots d+n+r"]
Row = Float[Array, " d+n+r"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """The matrices of a stage, or of all stages along a leading axis."""

    # The columns of K that multiply w, kept in one array so that one product applies them all.
    columns: Float[Array, "*slots d+n+r d"]
    n: int = static_field()

    @classmethod
    def of(cls, cost: Array, dynamics: Array, rows: Array) -> "Stage":
        return cls(jnp.concatenate([cost, dynamics, rows]), len(dynamics))

    @property
    def d(self) -> int:
        """The number of controls and states."""
        return self.columns.shape[-1]

    @property
    def m(self) -> int:
        return self.d - self.n

    @property
    def is_primal(self) -> Bool[np.ndarray, " d+n+r"]:
        """Which columns of a table hold controls and states."""
        return np.arange(self.columns.shape[-2]) < self.d

    @property
    def cost(self) -> Float[Array, "*slots d d"]:
        """The cost Hessian [R M'; M Q]."""
        return self.columns[..., : self.d, :]

    @property
    def constraints(self) -> Float[Array, "*slots n+r d"]:
        """The constraint Jacobian: `dynamics` stacked on `rows`."""
        return self.columns[..., self.d :, :]

    @property
    def dynamics(self) -> Float[Array, "*slots n d"]:
        """[B A]."""
        return self.columns[..., self.d : self.d + self.n, :]

    @property
    def rows(self) -> Float[Array, "*slots r d"]:
        """The equality rows [D C; 0 E]."""
        return self.columns[..., self.d + self.n :, :]


def last_slot(flags: Bool[Array, "slots columns"]) -> Int[Array, ""]:
    """Return the last slot in which a flag is set, or -1."""
    return jnp.max(
        jnp.where(flags, jnp.arange(len(flags), dtype=np.int32)[:, None], -1), initial=-1
    )


def first_slot(flags: Bool[Array, "slots columns"]) -> Int[Array, ""]:
    """Return the first slot in which a flag is set, or -1."""
    from_end = last_slot(flags[::-1])
    return jnp.where(from_end < 0, -1, len(flags) - 1 - from_end)


def stage_of(slot: Int[Array, ""]) -> Int[Array, ""]:
    """Return the `failed_stage` for a failure in a slot. Slot 0, with x0, counts as stage 0."""
    return jnp.where(slot > 0, slot - 1, slot)


def split_row(row: Array, n: int, d: int) -> list[Array]:
    """Split a table, or one slot of it, into w, the costate and the equality rows' multipliers."""
    return [row[..., :d], row[..., d : d + n], row[..., d + n :]]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    stages: Stage
    plan: Plan
    terminal_rows: int = static_field()
    # Whether each stage has m rows, of which row j is zero or the unit row of control j.
    rows_fix_controls: bool = static_field(False)

    @property
    def last_domain(self) -> Float[Array, "k n"]:
        """H of the domain `H x = 0` after the last slot. No domain needs more rows than it has."""
        n, r = self.stages.n, 0 if self.rows_fix_controls else self.stages.rows.shape[1]
        k = min(n, self.terminal_rows + (self.plan.slots - 1) * r)
        return pad_to(jnp.eye(min(n, self.terminal_rows), n, 0, self.stages.columns.dtype), k)


class Window(NamedTuple):
    """A table's entries at one slot and both neighbours. Pass `Window.over(z)` to `Plan.map`."""

    slot: Int[Array, ""]
    before: Row
    own: Row
    after: Row

    @classmethod
    def over(cls, z: Table) -> "Window":
        return cls(INDEX, Shifted(z, -1), z, Shifted(z, 1))  # type: ignore[arg-type]

    def coupling(self, stage: Stage, plan: Plan) -> Row:
        """Return the terms λ_i and x_{i+1} of the neighbouring slots, which K z subtracts."""
        m, n, d = stage.m, stage.n, stage.d
        costate = jnp.where(self.slot > 0, self.before[d : d + n], 0)
        successor = jnp.where(self.slot < plan.count - 1, self.after[m:d], 0)
        return jnp.pad(jnp.concatenate([costate, successor]), (m, len(self.own) - d - n))


def product(stage: Stage, row: Row) -> Row:
    """Return a stage's part of K z, without the coupling to its neighbours."""
    return jnp.concatenate([mul(row, stage.columns), mul(stage.constraints, row[: stage.d])])


def row_multipliers(system: System, z: Table) -> Table:
    """Zero all of z but the multipliers of the equality rows, the terminal rows included."""
    d, n, plan = system.stages.d, system.stages.n, system.plan
    is_last = jnp.arange(plan.slots, dtype=np.int32)[:, None] == plan.count - 1
    return jnp.where(
        np.arange(z.shape[1], dtype=np.int32)[None] >= jnp.where(is_last, d, d + n), z, 0
    )


def residual(system: System, z: Table, b: Table) -> Table:
    """Return K z + b."""

    def at_stage(entry: tuple[Stage, Window, Row]) -> Row:
        stage, window, data = entry
        return product(stage, window.own) - window.coupling(stage, system.plan) + data

    return system.plan.map(at_stage, (system.stages, Window.over(z), b))


class Residual(NamedTuple):
    value: Table  # K z + b
    terms: Table  # |K| |z| + |b|


@jax.jit
def extended_residual(system: System, z: Table, b: Table) -> Residual:
    """Return K z + b, summed in extended precision, and the size of its terms."""

    def at_stage(entry: tuple[Stage, Window, Row]) -> Residual:
        stage, window, data = entry
        block = jnp.hstack([stage.columns, pad_to(stage.constraints.T, len(data))])
        block = jnp.vstack([block, -window.coupling(stage, system.plan), data])
        return Residual(*extended_sum(block, pad_to(window.own, len(block), value=1)[:, None]))

    return system.plan.map(at_stage, (system.stages, Window.over(z), b))


def objective(system: System, data: Table, z: Table) -> Float[Array, ""]:
    def cost(entry: tuple[Stage, Row, Row]) -> Array:
        stage, slope, row = entry
        w = row[: stage.d]
        return mul(mul(w, stage.cost) / 2 + slope[: stage.d], w)

    return jnp.sum(system.plan.map(cost, (system.stages, data, z)))
