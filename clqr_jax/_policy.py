"""Constraint-aware affine feedback, taken from the factorization that `solve` uses."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from . import _penalty
from ._assemble import data_of, of_one_dtype
from ._autodiff import refuse_derivatives
from ._checked import solve_primal
from ._dense import dot, positive_or
from ._devices import partitioned_by_compiler
from ._factor import Factorization, factor
from ._kkt import Vector
from ._loops import select, when
from ._magnitudes import largest
from ._plan import Method
from ._problem import Problem
from ._rescue import usual_weight
from ._scaling import unscale
from ._status import Status, raise_on_failure
from ._substitute import backward_pass, substitute
from ._tolerances import Tolerance, acceptance, error_as_residual, read_tolerance


class Policy(eqx.Module):
    """u = K_i x + k_i, optimal from every x in the feasible domain of stage i.

    Unless `ok`, the gains are zero and `status` says why.
    """

    K: Float[Array, "N m n"]
    k: Float[Array, "N m"]
    status: Int[Array, ""]
    failed_stage: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED

    def __call__(self, i: ArrayLike, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """Return the control at stage i in state x."""
        return dot(self.K[i], x) + self.k[i]


def policy(
    problem: Problem,
    method: Method = "auto",
    *,
    throw: bool = True,
    rank_tol: Tolerance | None = None,
    tol: Tolerance | None = None,
) -> Policy:
    """Return the optimal feedback law. `x0` need not be feasible; the options are `solve`'s."""
    problem = refuse_derivatives(problem)
    result = _policy(
        problem, factor(problem, method, rank_tol=rank_tol), read_tolerance("tol", tol)
    )
    return raise_on_failure(result, result.status, result.failed_stage) if throw else result


def _from_generic_start(f: Factorization, data: Vector) -> Vector:
    """Replace x0 by a feasible state that excites every mode, at the scale of the other data."""
    (_, h), H = backward_pass(f.factors, data)[0], f.factors.H_0
    size = positive_or(largest(data.costate, data.rows, data.terminal), 1)
    x = size * jnp.sin(jnp.arange(1, data.n + 1, dtype=H.dtype) ** 2)
    return dataclasses.replace(data, initial=x - dot(dot(H, x) + h, H))


@jax.jit
@partitioned_by_compiler
def _policy(problem: Problem, f: Factorization, tol: Tolerance | None) -> Policy:
    given = data_of(of_one_dtype(problem))
    tol = acceptance(tol, given.last.dtype)
    data = _from_generic_start(f, given * f.D)
    given = dataclasses.replace(given, initial=data.initial * f.D.x[0])
    _, (outcome, _) = solve_primal(f, given, tol, jnp.array(False))
    exact, solved = unscale(outcome.z, f.D), outcome.status == Status.SOLVED

    # Refinement mends a trajectory but not the gains, so these are judged by their own rollout.
    def error(z: Vector) -> Array:
        miss = largest(z.x * (f.D.x > 0) - exact.x, z.u - exact.u)
        return jnp.nan_to_num(miss / positive_or(largest(exact.x, exact.u), 1), nan=jnp.inf)

    def by_penalty() -> tuple[Array, Array]:
        weight = positive_or(outcome.weight, usual_weight(f.system))
        factors = _penalty.factor(f.system, weight, unit_cost=False)
        other = _penalty.feedback(factors), error(_penalty.substitute(f.system, factors, data))
        return select(other[1] < direct[1], other, direct)

    direct = f.factors.stages.gain.K, error(substitute(f.factors, data))
    K, miss = when(solved & (direct[1] > tol), by_penalty, direct)
    K = f.D.u[..., None] * K / positive_or(f.D.x[:-1], jnp.inf)[:, None]
    k = outcome.z.u - jax.vmap(dot)(K, outcome.z.x[:-1])
    status = jnp.where(
        solved & (error_as_residual(miss / 10) > tol), Status.INACCURATE, outcome.status
    )
    K, k = (jnp.where(status == Status.SOLVED, gain, 0) for gain in (K, k))
    return Policy(K, k, status, outcome.stage)
