"""A whole solve: from a problem, or a derivative's right-hand side, to checked unknowns."""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.control import Flag, Index, first_that_holds
from .._backend.dispatch import in_parts
from .._backend.float_bits import largest, unscale
from .._backend.plan import Plan, static_field
from .._backend.platforms import Variants, with_variant
from .._model.active_set import ActiveSet
from .._model.assembly import Data, Matrices, Sizes, as_data, as_variables, data_of
from .._model.kkt import Table, objective, stage_of
from .._model.lagrangian import Variables
from .._model.method_choice import Plans
from .._model.problem import Problem
from .._model.solution import Solution
from .._model.status import Status
from .._model.tolerances import RankTolerances, Real
from .checked_solve import Outcome, solve_checked
from .factorization import Factorization, factorize, reuse
from .scaling import RightHandSide, Scaled, scale_data
from .verdict import Request


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Options:
    """What the caller chose."""

    tolerances: RankTolerances
    tol: Real
    rescue: bool = static_field()
    unique: bool = static_field()  # whether a minimiser must be the only one


class Solved(NamedTuple):
    """A finished solve, with all that its derivatives need."""

    solution: Solution
    factorization: Factorization | Variants
    options: Options
    solver: Index  # the one that passed the check
    # Not read off the status: Optimistix runs a derivative on zeros in place of all of this.
    is_unique: Flag
    active: ActiveSet | None = None


class Report(NamedTuple):
    """An `Outcome` in the problem's own units and stages."""

    z: Table
    objective: Real
    status: Index
    residual: Real
    failed_stage: Index
    is_unique: Flag
    solver: Index


@functools.partial(jax.jit, static_argnums=3)
def report(scaled: Scaled, rhs: RightHandSide, outcome: Outcome, unique: bool) -> Report:
    """Undo the scaling. A failure leaves zeros or the last iterate, and overflow is a failure."""
    verdict, nowhere = outcome.verdict, jnp.int32(-1)
    accepted = verdict.is_solved if unique else verdict.has_minimiser
    z, b = outcome.z, rhs.table(scaled.system.stages.d)
    cost = unscale(objective(scaled.system, b, z), 2 * rhs.beta)
    z = unscale(z, scaled.D + rhs.beta)
    finite = jnp.isfinite(largest(z))
    status, stage = first_that_holds(
        (accepted & finite, (Status.SOLVED.code, nowhere)),
        (accepted, (Status.INACCURATE.code, nowhere)),
        otherwise=(verdict.status, stage_of(verdict.slot)),
    )
    kept = finite & (accepted | (status == Status.ITERATION_LIMIT))
    z, cost, is_unique = jnp.where(kept, z, 0), jnp.where(kept, cost, 0), verdict.is_solved & finite
    return Report(z, cost, status, verdict.residual, stage, is_unique, verdict.solver)


def as_solution(found: Report, sizes: Sizes, options: Options) -> Solution:
    """Take the unknowns out of their table."""
    x, u, y = as_variables(found.z, sizes)
    verdict = found.status, found.residual, found.failed_stage
    is_unique = None if options.unique else found.is_unique
    return Solution(x, u, found.objective, y, *verdict, _unique=is_unique)


_as_solution = jax.jit(as_solution)


def _solve(f: Factorization, data: Data, request: Request, options: Options) -> Report:
    rhs = scale_data(f.scaled, data)
    return report(f.scaled, rhs, solve_checked(f, rhs, request, options.rescue), options.unique)


def _factor_and_solve(
    given: tuple[Matrices, Factorization | None], data: Data, options: Options
) -> tuple[Factorization, Report]:
    matrices, old = given
    f = factorize(matrices, options.tolerances) if old is None else reuse(old, matrices)
    return f, _solve(f, data, Request(options.tol), options)


@jax.jit
def assemble(problem: Problem, plan: Plan) -> tuple[Matrices, Data]:
    """Return K and b. Outside `jit`, only this and the `Solution` are compiled for each horizon."""
    return Matrices.of(problem, plan), data_of(problem, plan)


@in_parts
def solve_problem(problem: Problem, basis: Plans | Factorization, options: Options) -> Solved:
    """Factor, unless `basis` is a factorization already, and solve. Nothing is differentiable."""

    def solve(own: Plan | Factorization) -> tuple[Factorization, tuple]:
        old, plan = (own, own.plan) if isinstance(own, Factorization) else (None, own)
        matrices, data = assemble(problem, plan)
        f, found = plan.call(_factor_and_solve, (matrices, old), data, options)
        return f, (_as_solution(found, Sizes.of(problem), options), found.solver, found.is_unique)

    f, (solution, solver, is_unique) = with_variant(solve, basis)
    return Solved(solution, f, options, solver, is_unique)


_as_data = jax.jit(as_data)


@jax.jit
def _as_derivative(found: Report, needed: Flag, s: Solution, rhs: Variables, sizes: Sizes) -> tuple:
    status = jnp.where(needed, found.status, Status.SOLVED.code)
    if s._unique is not None:
        undefined = s.ok & ~needed & (largest(*jax.tree.leaves(rhs)) != 0)
        status = jnp.where(undefined, Status.SINGULAR.code, status)
    return as_variables(jnp.where(status == Status.SOLVED, found.z, np.nan), sizes), status


@in_parts
def solve_derivative(solved: Solved, rhs: Variables, sizes: Sizes) -> tuple[Variables, Index]:
    """Solve K dz + rhs = 0, from the solver that solved the problem on; zero if none did.

    Returns dz and its own status. Unless that is `SOLVED`, dz is NaN. A minimiser that is one of
    many has no derivative.
    """
    options, needed = solved.options, solved.is_unique

    def solve(f: Factorization) -> tuple[None, tuple]:
        data = _as_data(rhs, sizes, f.plan)
        request = Request(options.tol, needed, derivative=np.True_, first_solver=solved.solver)
        found = f.plan.call(_solve, f, data, request, dataclasses.replace(options, unique=True))
        return None, _as_derivative(found, needed, solved.solution, rhs, sizes)

    return with_variant(solve, solved.factorization)[1]
