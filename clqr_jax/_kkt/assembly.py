"""Assembling the stages and tables of a `Problem`'s KKT system, and unpacking its solution."""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.plan import INDEX, Plan, Shifted
from .._backend.products import diagonal, pad_to, symmetric
from .._problem.bounds import BoundLayout
from .._problem.fields import common_dtype
from .._problem.problem import Problem, given_start, layout_of
from .._problem.solution import Multipliers
from .lagrangian import Variables, bound_table
from .system import Stage, Table, split_row
from .zero_rows import cleared

T = TypeVar("T")

STAGE_MATRICES = "A", "B", "Q", "M", "R", "C", "D", "E"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Sizes:
    """The horizon, and the numbers of states, controls, and mixed, state and terminal rows."""

    N: int
    n: int
    m: int
    p: int
    s: int
    s_N: int
    bounds: BoundLayout | None  # The bounds' multipliers are extra columns of a table.

    @classmethod
    def of(cls, problem: Problem) -> "Sizes":
        p, s, s_N = (field.shape[-2] for field in (problem.C, problem.E, problem.E_N))
        n, m = problem.B.shape[-2:]
        return cls(problem.horizon, n, m, p, s, s_N, layout_of(problem))

    @property
    def d(self) -> int:
        return self.m + self.n

    @property
    def width(self) -> int:
        """The length of a table's rows, without the bounds."""
        return self.d + max(self.n + self.p + self.s, self.s_N)


def of_one_dtype(tree: T) -> T:
    """Promote all leaves to one dtype: `jax.tree.map` can replace leaves without conversion."""
    leaves = jax.tree.leaves(tree)
    dtypes = {leaf.dtype.char if isinstance(leaf, jax.Array) else None for leaf in leaves}
    if dtypes in ({"f"}, {"d"}):
        return tree
    arrays = {str(i): jnp.asarray(leaf) for i, leaf in enumerate(leaves)}
    dtype = common_dtype(arrays, arrays)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


class Slot(NamedTuple):
    """One slot's entries of the time-varying fields of `Matrices`."""

    number: Int[Array, ""]
    fields: dict[str, Array]
    real: Bool[Array, " d+n"] | None


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class SoftRows:
    """Marks a lifted problem whose mixed rows may be soft, each with a control for its noise."""


class Matrices(NamedTuple):
    """The fields that a factorization depends on, with stacks as long as the plan needs."""

    fields: dict[str, Float[Array, "*N rows columns"]]
    Q_N: Float[Array, "n n"]
    E_N: Float[Array, "s_N n"]
    real: Bool[Array, "slots d+n"] | None  # which of (u, x, x_next) are not padding
    plan: Plan
    soft_rows: SoftRows | None

    @classmethod
    def of(cls, problem: Problem, plan: Plan) -> "Matrices":
        given = {name: getattr(problem, name) for name in STAGE_MATRICES}
        fields = {k: pad_to(v, plan.slots - 2) if v.ndim == 3 else v for k, v in given.items()}
        real = None
        if problem.stage_sizes is not None:
            u, x = problem.stage_sizes.masks(*problem.B.shape[:-3:-1])
            parts = zip((u, x, x), ((1, 1), (1, 0), (0, 1)), strict=True)
            table = np.hstack([np.pad(part, (ends, (0, 0))) for part, ends in parts])
            real = pad_to(jnp.asarray(table), plan.slots)
        soft_rows = SoftRows() if problem.softness is not None and problem.C.shape[-2] else None
        return cls(fields, problem.Q_N, problem.E_N, real, plan, soft_rows)

    @property
    def slots(self) -> Slot:
        """The stacks to pass to `Plan.map` or `Plan.scan`, which give each step its `Slot`."""
        stacks = {k: Shifted(v, -1) for k, v in self.fields.items() if v.ndim == 3}
        return Slot(INDEX, stacks, self.real)  # type: ignore[arg-type]

    @property
    def is_time_varying(self) -> bool:
        return self.real is not None or any(field.ndim == 3 for field in self.fields.values())

    def is_terminal(self, slot: Slot) -> Bool[Array, ""]:
        return slot.number == self.plan.count - 1

    def is_inner(self, slot: Slot) -> Bool[Array, ""]:
        return (slot.number > 0) & ~self.is_terminal(slot)

    def is_real(self, slot: Slot) -> Bool[Array, " d+n"]:
        """Which of (u, x, x_next) are variables of the problem."""
        if slot.real is not None:
            return slot.real
        n, m = self.fields["B"].shape[-2:]
        place = np.arange(m + 2 * n)
        return ((slot.number > 0) | (place >= m + n)) & (
            ~self.is_terminal(slot) | (place >= m) & (place < m + n)
        )

    def _inner_constraints(self, own: dict[str, Array]) -> Float[Array, "rows d"]:
        f = {**self.fields, **own}
        rows = [[f["B"], f["A"]], [f["D"], f["C"]]]
        all_rows = jnp.vstack([*map(jnp.hstack, rows), jnp.pad(f["E"], ((0, 0), (len(f["R"]), 0)))])
        return pad_to(all_rows, max(len(all_rows), len(self.E_N)))

    def inner_stage(self, own: dict[str, Array]) -> Stage:
        R, M, Q = (own.get(name, self.fields[name]) for name in "RMQ")
        cost = [[symmetric(R), M.T], [M, symmetric(Q)]]
        return Stage(jnp.vstack([*map(jnp.hstack, cost), self._inner_constraints(own)]), len(Q))

    def terminal_stage(self) -> Stage:
        n, m = self.fields["B"].shape[-2:]
        rows = self.fields["C"].shape[-2] + self.fields["E"].shape[-2]
        below = max(n + rows - len(self.E_N), 0)
        return Stage(jnp.pad(jnp.vstack([symmetric(self.Q_N), self.E_N]), ((m, below), (m, 0))), n)

    def _in_slot(self, slot: Slot, inner: Array, last: Array) -> Array:
        return jnp.where(self.is_inner(slot), inner, jnp.where(self.is_terminal(slot), last, 0))

    def stage(self, slot: Slot) -> Stage:
        inner, last = self.inner_stage(slot.fields), self.terminal_stage()
        return Stage(self._in_slot(slot, inner.columns, last.columns), inner.n)

    def constraints(self, slot: Slot) -> Float[Array, "n+r d"]:
        """Return `stage(slot).constraints`, without assembling the inner stage's cost."""
        inner = self._inner_constraints(slot.fields)
        return self._in_slot(slot, inner, self.terminal_stage().constraints)

    def cost_diagonal(self, slot: Slot) -> Float[Array, " d"]:
        """Return the diagonal of `stage(slot).cost`, without assembling the inner stage."""
        inner = [diagonal(slot.fields.get(name, self.fields[name])) for name in "RQ"]
        return self._in_slot(slot, jnp.concatenate(inner), diagonal(self.terminal_stage().cost))


class KKTVector(NamedTuple):
    """The KKT vector b. x0 is kept separate, so that a `vmap` over x0 does not batch the table."""

    table: Table
    x0: Float[Array, " n"]


def _table(sizes: Sizes, plan: Plan, by_stage: list[Array], x_N: Array, terminal: Array) -> Table:
    N, width = sizes.N, sizes.width
    inner = jnp.hstack([jnp.broadcast_to(part, (N, part.shape[-1])) for part in by_stage])
    last = pad_to(jnp.pad(jnp.concatenate([x_N, terminal]), (sizes.m, 0)), width)
    stacked = jnp.vstack([pad_to(inner, N, width), last])
    return lax.pad(stacked, stacked.dtype.type(0), [(1, plan.slots - N - 2, 0), (0, 0, 0)])


def data_of(problem: Problem, plan: Plan) -> KKTVector:
    p = problem
    by_stage = [p.r, p.q, p.c, cleared(p.d, p.C, p.D), cleared(p.e, p.E)]
    table = _table(Sizes.of(p), plan, by_stage, p.q_N, cleared(p.e_N, p.E_N))
    return KKTVector(table, given_start(problem))


def as_data(vector: Variables, sizes: Sizes, plan: Plan) -> KKTVector:
    """Lay out another right-hand side of the KKT system like b."""
    x, u, y = vector
    by_stage = [u, x[:-1], y.dynamics, y.mixed, y.state]
    table = _table(sizes, plan, by_stage, x[-1], y.terminal)
    if sizes.bounds is not None:
        table = jnp.hstack([table, bound_table(y, sizes.bounds)])
    return KKTVector(table, -y.initial)


def as_variables(z: Table, sizes: Sizes) -> Variables:
    N, m, p = sizes.N, sizes.m, sizes.p
    w, costate, rows = split_row(z[: N + 2], sizes.n, sizes.d)
    mixed, state = rows[1:-1, :p], rows[1:-1, p : p + sizes.s]
    terminal = z[N + 1, sizes.d : sizes.d + sizes.s_N]
    bounds = sizes.bounds.groups(z[:, sizes.width :], N) if sizes.bounds else {}
    y = Multipliers(-costate[0], costate[1:-1], mixed, state, terminal, **bounds)
    return Variables(w[1:, m:], w[1:-1, :m], y)
