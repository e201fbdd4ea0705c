"""From a `Problem` to its KKT system, and from the unknowns back to multipliers."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ._dense import symmetric
from ._kkt import Stage, System, Vector
from ._plan import Plan
from ._problem import Problem
from ._solution import Multipliers

T = TypeVar("T")


class Matrices(NamedTuple):
    """The fields that a factorization depends on."""

    stage: dict[str, Float[Array, "*N rows columns"]]
    Q_N: Float[Array, "n n"]
    E_N: Float[Array, "s_N n"]

    @classmethod
    def of(cls, problem: Problem) -> "Matrices":
        """Take the matrices of a problem."""
        return cls({name: getattr(problem, name) for name in "ABQMRCDE"}, problem.Q_N, problem.E_N)

    def by_stage(self, function: Callable[..., T]) -> tuple[Callable[..., T], dict[str, Array]]:
        """Return the stacked fields, and `function` adapted to take one stage of just those."""
        stacked = {name: field for name, field in self.stage.items() if field.ndim == 3}
        return lambda own, *more: function({**self.stage, **own}, *more), stacked


def stage_rows(f: dict[str, Array]) -> Float[Array, "r d"]:
    """Return [D C; 0 E] from one stage's fields."""
    state_rows = jnp.pad(f["E"], ((0, 0), (f["D"].shape[1], 0)))
    return jnp.vstack([jnp.hstack([f["D"], f["C"]]), state_rows])


def stage_matrices(f: dict[str, Array]) -> Stage:
    """Return a stage's blocks from its fields."""
    cost = jnp.block([[symmetric(f["R"]), f["M"].T], [f["M"], symmetric(f["Q"])]])
    return Stage.of(cost, jnp.hstack([f["B"], f["A"]]), stage_rows(f))


def system_of(problem: Problem) -> System:
    """Return K in the problem's own units, in a form that can be differentiated."""
    plan = Plan(problem.horizon)
    stages = plan.map(*Matrices.of(problem).by_stage(stage_matrices))
    return System(stages, symmetric(problem.Q_N), problem.E_N, plan)


def data_of(problem: Problem) -> Vector:
    """Return b in the problem's own units."""
    fields = (getattr(problem, name) for name in "rqcde")
    table = jnp.hstack([jnp.broadcast_to(v, (problem.horizon, v.shape[-1])) for v in fields])
    last = jnp.concatenate([problem.q_N, problem.e_N])
    return Vector(table, last, problem.x0, problem.r.shape[-1])


def of_one_dtype(tree: T) -> T:
    """Promote the leaves, which `equinox.tree_at` and the like can swap without conversion."""
    dtype = jnp.result_type(float, *jax.tree.leaves(tree))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def to_multipliers(problem: Problem, z: Vector) -> Multipliers:
    """Return the dual part of the unknowns."""
    p = problem.C.shape[-2]
    return Multipliers(-z.initial, z.costate, z.rows[:, :p], z.rows[:, p:], z.terminal)
