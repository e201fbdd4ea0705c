"""The KKT system `K z + b = 0` of a problem, in the layout that the solver works on.

A stage's variables are stacked as w = (u, x), of size d = m + n, controls first because they
are eliminated first. The initial condition is written x0 - x_0 = 0, with multiplier
λ_0 = -α, which makes K symmetric.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._dense import dot, mul
from ._plan import Plan


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Stage:
    """The matrices of a stage, or of all stages along a leading axis.

    They are the columns of K that multiply w, in one array: one product then applies them all.
    """

    columns: Float[Array, "*N d+n+r d"]
    n: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, cost: Array, dynamics: Array, rows: Array) -> "Stage":
        """Stack the blocks of one stage."""
        return cls(jnp.concatenate([cost, dynamics, rows]), len(dynamics))

    @property
    def cost(self) -> Float[Array, "*N d d"]:
        """[R M'; M Q]."""
        return self.columns[..., : self.columns.shape[-1], :]

    @property
    def constraints(self) -> Float[Array, "*N n+r d"]:
        """The dynamics above the rows."""
        return self.columns[..., self.columns.shape[-1] :, :]

    @property
    def dynamics(self) -> Float[Array, "*N n d"]:
        """[B A]."""
        return self.constraints[..., : self.n, :]

    @property
    def rows(self) -> Float[Array, "*N r d"]:
        """[D C; 0 E]."""
        return self.constraints[..., self.n :, :]


class System(NamedTuple):
    """The matrix K, and the plan for walking its stages."""

    stages: Stage
    Q_N: Float[Array, "n n"]
    E_N: Float[Array, "s_N n"]
    plan: Plan


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Vector:
    """The unknowns z, or the data b with each entry in the place of the unknown it pairs with.

    Few leaves mean few kernels to compile. The initial part has its own, so that `vmap` over
    x0 batches nothing that does not depend on it.
    """

    table: Float[Array, "N d+n+r"]  # rows (u_i, x_i, λ_{i+1}, μ_i, η_i), or (r, q, c, d, e)
    last: Float[Array, " n+s_N"]  # (x_N, η_N), or (q_N, e_N)
    initial: Float[Array, " n"]  # λ_0, or x0
    m: int = dataclasses.field(metadata={"static": True})

    @property
    def n(self) -> int:
        """The number of states."""
        return self.initial.shape[-1]

    @property
    def u(self) -> Float[Array, "N m"]:
        """The controls."""
        return self.table[:, : self.m]

    @property
    def x(self) -> Float[Array, "N+1 n"]:
        """The states."""
        return append(self.table[:, self.m : self.m + self.n], self.x_N)

    @property
    def x_N(self) -> Float[Array, " n"]:
        """The last state."""
        return self.last[: self.n]

    @property
    def costate(self) -> Float[Array, "N n"]:
        """λ_1 to λ_N."""
        return self.table[:, self.m + self.n : self.m + 2 * self.n]

    @property
    def rows(self) -> Float[Array, "N r"]:
        """The multipliers of the stages' rows."""
        return self.table[:, self.m + 2 * self.n :]

    @property
    def terminal(self) -> Float[Array, " s_N"]:
        """The multipliers of the terminal rows."""
        return self.last[self.n :]

    def like(self, table: Array, x_N: Array, terminal: Array, initial: Array) -> "Vector":
        """Build a vector of this layout."""
        return Vector(table, jnp.concatenate([x_N, terminal]), initial, self.m)

    def filled(self, value: Array | float) -> "Vector":
        """Return the vector of this layout that has one value everywhere."""
        return jax.tree.map(lambda part: jnp.full_like(part, value), self)

    def dual(self) -> "Vector":
        """Return this vector with zeros for states and controls."""
        return combine(self.filled(0), self)

    def __abs__(self) -> "Vector":
        return jax.tree.map(jnp.abs, self)

    def __add__(self, other: "Vector") -> "Vector":
        return jax.tree.map(jnp.add, self, other)

    def __mul__(self, other: "Vector") -> "Vector":
        return jax.tree.map(jnp.multiply, self, other)


def combine(primal: Vector, dual: Vector) -> Vector:
    """Take states and controls from one vector and multipliers from another."""
    columns = np.arange(dual.table.shape[1])[None] < dual.m + dual.n
    last = jnp.where(np.arange(len(dual.last)) < dual.n, primal.last, dual.last)
    return Vector(jnp.where(columns, primal.table, dual.table), last, dual.initial, dual.m)


def split_row(row: Float[Array, " d+n+r"], dynamics: Float[Array, "n d"]) -> list[Array]:
    """Split one stage's row of a table into w, the costate and the multipliers of its rows."""
    n, d = dynamics.shape
    return [row[:d], row[d : d + n], row[d + n :]]


def prepend(first: Array, rest: Array) -> Array:
    """Put one stage before a stack of stages."""
    return jnp.concatenate([first[None], rest])


def append(rest: Array, last: Array) -> Array:
    """Put one stage after a stack of stages."""
    return jnp.concatenate([rest, last[None]])


def multiply(system: System, z: Vector, *, absolute: bool = False) -> Vector:
    """Return K z, or |K| z."""

    def apply(stage: Stage, row: Array, product: Callable[[Array, Array], Array] = mul) -> Array:
        stage = jax.tree.map(jnp.abs, stage) if absolute else stage
        slope = product(row, stage.columns)
        return jnp.concatenate([slope, product(stage.constraints, row[: len(slope)])])

    table = system.plan.map(lambda entry: apply(*entry), (system.stages, z.table))
    end = Stage(jnp.concatenate([system.Q_N, system.E_N]), 0)
    last = apply(end, z.last, mul if system.plan.looped else dot)
    # What is left are the terms that tie a stage to its neighbours, -λ_i and -x_{i+1}.
    x, costates, join = z.x, prepend(z.initial, z.costate), jnp.add if absolute else jnp.subtract
    m, n, r = z.m, z.n, z.rows.shape[1]
    ties = jnp.pad(costates[:-1], ((0, 0), (m, n + r))) + jnp.pad(x[1:], ((0, 0), (m + n, r)))
    last = join(last, jnp.pad(costates[-1], (0, len(system.E_N))))
    return Vector(join(table, ties), last, join(0, x[0]), z.m)


def residual(system: System, data: Vector, z: Vector) -> Vector:
    """Return K z + b."""
    return multiply(system, z) + data


def objective(system: System, data: Vector, z: Vector) -> Float[Array, ""]:
    """Return the cost of the trajectory in z."""

    def cost(hessian: Array, slope: Array, row: Array) -> Array:
        w = row[: len(hessian)]
        return jnp.sum((mul(w, hessian) / 2 + slope[: len(w)]) * w)

    stages, last = (system.stages, data.table, z.table), cost(system.Q_N, data.last, z.last)
    return system.plan.sum(lambda entry: cost(entry[0].cost, *entry[1:]), stages, last)
