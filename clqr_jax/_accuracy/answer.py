"""A whole solve: from a problem, or a derivative's right-hand side, to checked unknowns."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend.control import Scalar, select, stepwise, to_host
from .._backend.float_bits import exp, unscale
from .._backend.plan import Plan
from .._backend.platforms import Variants, with_variant
from .._model.assembly import Data, Matrices, Sizes, as_data, as_variables, data_of
from .._model.kkt import Table, objective
from .._model.lagrangian import ActiveSet, Variables
from .._model.method_choice import Plans
from .._model.problem import Problem
from .._model.solution import Solution
from .._model.status import Status
from .._model.tolerances import RankTolerances
from .factorization import Factorization, factorize, reuse
from .safeguard import Outcome, pose, solve_checked
from .scaling import Scaled
from .verdict import Request


class Options(NamedTuple):
    """What the caller chose. The flag has no leaf, so it is known while tracing."""

    tol: Scalar
    rescue: tuple[()] | None


class Solved(NamedTuple):
    """A finished solve, with all that its derivatives need."""

    solution: Solution
    factorization: Factorization | Variants
    options: Options
    solver: Scalar
    active: ActiveSet | None = None


class Report(NamedTuple):
    """An `Outcome` in the problem's own units and stages."""

    z: Table
    objective: Float[Array, ""]
    status: Scalar
    residual: Float[Array, ""]
    failed_stage: Scalar


def stage_of(slot: Int[Array, ""]) -> Int[Array, ""]:
    """Return the stage to blame for a failure in a slot. The one that holds x0 counts as 0."""
    return jnp.where(slot > 0, slot - 1, slot)


def report(scaled: Scaled, data: Table, beta: Int[Array, ""], outcome: Outcome) -> Report:
    """Undo the scaling. A failure leaves zeros."""
    status = outcome.status
    kept = (status == Status.SOLVED) | (status == Status.ITERATION_LIMIT)
    z = jnp.where(kept, outcome.z, 0)
    cost = unscale(jnp.where(kept, objective(scaled.system, data, z), 0), 2 * beta)
    residual = exp(outcome.residual, z.dtype)
    return Report(unscale(z, scaled.D + beta), cost, status, residual, stage_of(outcome.slot))


def _solve(
    f: Factorization, data: Data, options: Options, request: Request
) -> tuple[Report, Scalar]:
    posed = pose(f, data, options.tol)
    outcome = solve_checked(f, posed, request, options.rescue is not None)
    return f.plan.compiled(report)(f.scaled, posed.table, posed.parts.beta, outcome), outcome.solver


def _primal(
    given: tuple[Matrices, RankTolerances | Factorization], data: Data, options: Options
) -> tuple[Factorization, tuple[Report, Scalar]]:
    matrices, basis = given
    f = reuse(basis, matrices) if isinstance(basis, Factorization) else factorize(matrices, basis)
    return f, _solve(f, data, options, Request())


def _derivative(
    f: Factorization, data: Data, options: Options, request: Request
) -> tuple[None, tuple]:
    found, _ = _solve(f, data, options, request)
    return None, (found.z, found.status)


@jax.jit
def assemble(problem: Problem, plan: Plan) -> tuple[Matrices, Data]:
    """Return K and b. Outside `jit`, only this and `_present` are compiled for each horizon."""
    return Matrices.of(problem, plan), data_of(problem, plan)


@jax.jit
def _present(found: Report, sizes: Sizes) -> Solution:
    x, u, multipliers = as_variables(found.z, sizes)
    return Solution(x, u, found.objective, multipliers, *found[2:])


@stepwise
def solve_problem(
    problem: Problem,
    basis: Plans | Factorization,
    tolerances: RankTolerances,
    options: Options,
) -> Solved:
    """Factor, unless `basis` is a factorization already, and solve. Nothing is differentiable."""

    def solve(own: Plan | Factorization) -> tuple[Factorization, tuple[Solution, Scalar]]:
        plan, known = (own, tolerances) if isinstance(own, Plan) else (own.plan, own)
        matrices, data = assemble(problem, plan)
        f, (found, solver) = plan.unbatched(_primal, (matrices, known), data, options)
        return f, (_present(found, Sizes.of(problem)), solver)

    f, (solution, solver) = with_variant(solve, basis)
    return Solved(solution, f, options, solver)


_as_data = jax.jit(as_data)


@jax.jit
def _as_derivative(z: Table, failed: Scalar, sizes: Sizes) -> Variables:
    return as_variables(jnp.where(failed, jnp.nan, z), sizes)


@stepwise
def solve_derivative(solved: Solved, drive: Variables, sizes: Sizes) -> tuple[Variables, Scalar]:
    """Solve K dz + drive = 0, from the solver that solved the problem on; zero if none did.

    Returns dz and its own status. Unless that is `SOLVED`, dz is NaN.
    """
    needless = to_host(solved.solution.status) != Status.SOLVED
    request = Request(derivative=np.True_, needless=needless, first_solver=solved.solver)

    def solve(f: Factorization) -> tuple[None, tuple]:
        data = _as_data(drive, sizes, f.plan)
        return f.plan.unbatched(_derivative, f, data, solved.options, request)

    z, status = with_variant(solve, solved.factorization)[1]
    status = select(needless, np.int32(Status.SOLVED), to_host(status))
    return _as_derivative(z, status != Status.SOLVED, sizes), status
