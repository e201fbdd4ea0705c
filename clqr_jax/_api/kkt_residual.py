"""The residuals of the original KKT equations, for any trajectory and multipliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._backend.sharding import partitioned_by_compiler
from .._model.assembly import Sizes, of_one_dtype
from .._model.fields import read_arrays
from .._model.lagrangian import Variables, kkt_equations
from .._model.problem import Problem, check_single
from .._model.solution import Multipliers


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
        # Not `float_bits.largest`, which has no derivative.
        return jnp.max(jnp.stack([jnp.max(jnp.abs(part), initial=0) for part in self]))


def read_unknowns(problem: Problem, x: ArrayLike, u: ArrayLike, y: Multipliers | None) -> Variables:
    """Check a trajectory and its multipliers, zero if absent, against the problem's sizes."""
    check_single(problem)
    size = Sizes.of(problem)
    N, n = size.N, size.n
    shapes = (N + 1, n), (N, size.m), (n,), (N, n), (N, size.p), (N, size.s), (size.s_N,)
    names = "x", "u", *(f"multipliers.{name}" for name in Multipliers._fields)
    duals: list[Any] = [np.zeros(shape, int) for shape in shapes[2:]]
    if y is not None:
        duals = [getattr(y, name) for name in Multipliers._fields]
    arrays = read_arrays(dict(zip(names, (x, u, *duals), strict=True)))
    for (name, array), expected in zip(arrays.items(), shapes, strict=True):
        if array.shape != expected:
            raise ValueError(f"{name} has shape {array.shape}, expected {expected}.")
    states, controls, *multipliers = arrays.values()
    return Variables(states, controls, Multipliers(*multipliers))


def kkt_residual(
    problem: Problem, x: ArrayLike, u: ArrayLike, multipliers: Multipliers
) -> KKTResidual:
    """Evaluate each kind of KKT equation at every stage. The result can be differentiated."""
    return _evaluate(problem, read_unknowns(problem, x, u, multipliers))


@jax.jit
@partitioned_by_compiler
def _evaluate(problem: Problem, z: Variables) -> KKTResidual:
    x, u, constraints = kkt_equations(*of_one_dtype((problem, z)))
    return KKTResidual(*constraints, x, u)
