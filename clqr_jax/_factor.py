"""All of a solve that depends on the matrices alone: units, scaling and factors."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from . import _parallel, _sequential
from ._assemble import Matrices, of_one_dtype
from ._devices import partitioned_by_compiler, vary_together
from ._kkt import System, Vector
from ._padding import StageSizes
from ._plan import Method, Plan
from ._problem import Problem, check_single
from ._scaling import find_units, scale_matrices
from ._substitute import Factors
from ._tolerances import Tolerance, precision, rank_tolerance, read_tolerance


class Factorization(eqx.Module):
    """The result of `factor`. Its fields are not part of the interface."""

    units: Float[Array, " d"]
    D: Vector
    system: System
    factors: Factors

    @property
    def plan(self) -> Plan:
        """How the horizon is walked."""
        return self.system.plan

    def __repr__(self) -> str:
        return f"Factorization(horizon={self.plan.horizon})"


def factor(
    problem: Problem, method: Method = "auto", *, rank_tol: Tolerance | None = None
) -> Factorization:
    """Factor once, for `solve(..., factorization=...)` with new values of the vectors.

    Derivatives of such a solve are right for every field; none passes through this function.
    """
    check_single(problem)
    return _factor(problem, Plan.choose(problem, method), read_tolerance("rank_tol", rank_tol))


class Unfactored(NamedTuple):
    """All that goes into a factorization."""

    matrices: Matrices
    rank_tol: Float[Array, ""]
    plan: Plan
    padding: StageSizes | None

    @classmethod
    def of(cls, problem: Problem, plan: Plan, rank_tol: Tolerance | None) -> "Unfactored":
        """Take it from a problem of one dtype."""
        tol = rank_tolerance(rank_tol, problem.A.dtype)
        return vary_together(cls(Matrices.of(problem), tol, plan, problem.stage_sizes))

    def factor(self) -> Factorization:
        """Scale and factor."""
        return self.plan.fused(_scale_and_factor)(self)


def _scale_and_factor(given: Unfactored) -> Factorization:
    units = find_units(given.matrices, given.plan)
    system, D = scale_matrices(given.matrices, given.plan, units, given.padding)
    factors = (_parallel if given.plan.parallel else _sequential).factor(system, given.rank_tol)
    return Factorization(units, D, system, factors)


def _factor_one(given: Unfactored) -> tuple[Factorization, None]:
    return given.factor(), None


@jax.jit
@partitioned_by_compiler
def _factor(problem: Problem, plan: Plan, rank_tol: Tolerance | None) -> Factorization:
    given = Unfactored.of(of_one_dtype(lax.stop_gradient(problem)), plan, rank_tol)
    return plan.unbatched(_factor_one)(given)[0]


def check_fits(factorization: Factorization, problem: Problem) -> None:
    """Refuse a factorization of a problem with other sizes or another dtype."""
    if not isinstance(factorization, Factorization):
        raise TypeError(
            f"factorization must come from clqr_jax.factor, got {type(factorization).__name__}."
        )
    system, (n, m) = factorization.system, problem.B.shape[-2:]
    rows = problem.horizon, problem.C.shape[-2] + problem.E.shape[-2], n + m
    given = system.stages.rows.shape, system.E_N.shape, str(system.Q_N.dtype)
    expected = rows, problem.E_N.shape, str(jnp.result_type(*jax.tree.leaves(problem)))
    if given != expected:
        raise ValueError(
            "factorization belongs to another problem: its (N, rows, n + m), shape of E_N and "
            f"dtype are {given}, expected {expected}."
        )


def reuse(old: Factorization, problem: Problem) -> tuple[Factorization, Bool[Array, ""]]:
    """Put the problem's own matrices beside old factors, and say whether these are stale.

    Answers are then checked against the problem's equations. A small residual would not show
    that its cost is convex, so factors of other matrices are not trusted even if they pass.
    """
    plan = old.plan
    system, D, stale = plan.fused(_rescale)(old, Matrices.of(problem), problem.stage_sizes)
    return Factorization(old.units, D, system, old.factors), stale


def _rescale(
    old: Factorization, matrices: Matrices, padding: StageSizes | None
) -> tuple[System, Vector, Array]:
    plan = old.plan
    system, D = scale_matrices(matrices, plan, old.units, padding)

    def differ(a: Array, b: Array) -> Bool[Array, ""]:
        return jnp.any(jnp.abs(a - b) > 16 * precision(a.dtype).eps * (1 + jnp.abs(b)))

    at_end = differ(old.system.Q_N, system.Q_N) | differ(old.system.E_N, system.E_N)
    stages = old.system.stages.columns, system.stages.columns
    return system, D, plan.last(lambda pair: differ(*pair), stages, at_end) >= 0
