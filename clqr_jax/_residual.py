"""The residuals of the original KKT equations, for any trajectory and multipliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ._assemble import data_of, of_one_dtype, system_of, to_multipliers
from ._devices import partitioned_by_compiler
from ._fields import read_arrays
from ._kkt import Vector, residual
from ._problem import Problem, check_single
from ._solution import Multipliers


class KKTResidual(NamedTuple):
    """The left-hand side of every KKT equation, signed and in the problem's own units."""

    initial: Float[Array, " n"]
    dynamics: Float[Array, "N n"]
    mixed: Float[Array, "N p"]
    state: Float[Array, "N s"]
    terminal: Float[Array, " s_N"]
    stationarity_x: Float[Array, "N+1 n"]
    stationarity_u: Float[Array, "N m"]

    def max(self) -> Float[Array, ""]:
        """Return the largest magnitude."""
        return jnp.max(jnp.stack([jnp.max(jnp.abs(part), initial=0) for part in self]))


def read_unknowns(problem: Problem, x: ArrayLike, u: ArrayLike, y: Multipliers | None) -> Vector:
    """Check a trajectory and its multipliers, zero if absent, against the problem's sizes."""
    check_single(problem)
    like = jax.eval_shape(data_of, problem)
    shapes = jax.eval_shape(lambda z: (z.x, z.u, *to_multipliers(problem, z)), like)
    names = "x", "u", *(f"multipliers.{name}" for name in Multipliers._fields)
    duals: list[Any] = [jnp.zeros(a.shape, int) for a in shapes[2:]]
    if y is not None:
        duals = [getattr(y, name) for name in Multipliers._fields]
    arrays = read_arrays(dict(zip(names, (x, u, *duals), strict=True)))
    for (name, array), expected in zip(arrays.items(), shapes, strict=True):
        if array.shape != expected.shape:
            raise ValueError(f"{name} has shape {array.shape}, expected {expected.shape}.")
    states, controls, initial, *by_stage, terminal = arrays.values()
    table = jnp.hstack([controls, states[:-1], *by_stage])
    return Vector(table, jnp.concatenate([states[-1], terminal]), -initial, like.m)


def kkt_residual(
    problem: Problem, x: ArrayLike, u: ArrayLike, multipliers: Multipliers
) -> KKTResidual:
    """Evaluate each kind of KKT equation at every stage. The result can be differentiated."""
    return _evaluate(problem, read_unknowns(problem, x, u, multipliers))


@jax.jit
@partitioned_by_compiler
def _evaluate(problem: Problem, z: Vector) -> KKTResidual:
    problem, z = of_one_dtype((problem, z))
    r = residual(system_of(problem), data_of(problem), z)
    return KKTResidual(*to_multipliers(problem, r), r.x, r.u)
