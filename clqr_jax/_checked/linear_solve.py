"""Assembles, factors, solves and unscales the KKT system of a problem or of a derivative."""

import dataclasses
import operator
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from .._backend.control import Flag, Index, first_that_holds
from .._backend.dispatch import by_differentiation, in_parts
from .._backend.float_bits import is_finite, largest, log, peak, unscale
from .._backend.plan import Plan, static_field
from .._backend.platforms import Variants, with_variant
from .._kkt.active_set import ActiveSet
from .._kkt.assembly import KKTVector, Matrices, Sizes, as_data, as_variables, data_of
from .._kkt.lagrangian import Variables
from .._kkt.method_choice import Plans
from .._kkt.system import Table, objective, stage_of
from .._problem.problem import Problem
from .._problem.solution import Solution
from .._problem.status import Status
from .._problem.tolerances import RankTolerances, Real
from .checked_solve import ScaledResult, solve_checked
from .factorization import Factorization, factorize, reuse
from .scaling import RightHandSide, ScaledSystem, scale_data
from .verdict import NO_RESIDUAL, CheckRequest


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SolverOptions:
    tolerances: RankTolerances
    tol: Real
    rescue: bool = static_field()
    unique: bool = static_field()  # whether a minimiser must be the only one
    keep_failed: bool = static_field(False)  # whether a failure returns its best point


class DeferredFactors(NamedTuple):
    """Factors that are computed where they are used. The functions are `jax.tree_util.Partial`."""

    compute: Callable[..., Factorization]
    plan: Plan
    argument: Callable[[], PyTree] | None = None  # of `compute`; a batch may have it in common

    def with_argument(self) -> "DeferredFactors":
        """Compute the argument now, before the members of a batch are solved one by one."""
        if self.argument is None:
            return self
        compute = jax.tree_util.Partial(operator.call, self.compute, self.argument())
        return DeferredFactors(compute, self.plan)


class FactoredSolution(NamedTuple):
    solution: Solution
    factorization: Factorization | DeferredFactors | Variants
    options: SolverOptions
    solver: Index  # the solver whose answer passed the check: elimination, or a rescue weight
    # Not derived from the status: Optimistix runs derivatives with this whole record set to zero.
    is_unique: Flag
    active: ActiveSet | None = None


class UnscaledResult(NamedTuple):
    z: Table
    objective: Real
    status: Index
    residual: Real
    failed_stage: Index
    is_unique: Flag
    solver: Index
    has_point: Flag  # whether z is a point that the solver reached, and not just zeros


@jax.jit
def report(
    scaled: ScaledSystem,
    rhs: RightHandSide,
    outcome: ScaledResult,
    options: SolverOptions,
    at_limit: Flag | np.bool_ = np.False_,
) -> UnscaledResult:
    """Undo the scaling. Overflow is a failure.

    A failure gives zeros, unless it ended `at_limit` of its iterations or `keep_failed` is set.
    """
    verdict, nowhere = outcome.verdict, jnp.int32(-1)
    accepted = verdict.is_solved if options.unique else verdict.has_minimiser
    z, b = outcome.z, rhs.table(scaled.system.stages.d)
    cost = unscale(objective(scaled.system, b, z), 2 * rhs.beta)
    finite = is_finite(peak(log(z) + jnp.maximum(scaled.D + rhs.beta, 0)), z.dtype)
    z = unscale(z, scaled.D + rhs.beta)
    status, stage = first_that_holds(
        (accepted & finite, (Status.SOLVED.code, nowhere)),
        (accepted, (Status.INACCURATE.code, nowhere)),
        otherwise=(verdict.status, stage_of(verdict.slot)),
    )
    wanted = status != Status.NOT_FINITE if options.keep_failed else at_limit & ~accepted
    kept = finite & (accepted | wanted & jnp.isfinite(cost))
    # The scaled equations omit a row 0 = γ, whose backward error is 1 at every point.
    unmeasured = (status == Status.NOT_FINITE) | wanted & ~kept | (rhs.flaws.contradictory >= 0)
    residual = jnp.where(unmeasured & ~accepted, NO_RESIDUAL, verdict.residual)
    z, cost, is_unique = jnp.where(kept, z, 0), jnp.where(kept, cost, 0), verdict.is_solved & finite
    return UnscaledResult(z, cost, status, residual, stage, is_unique, verdict.solver, kept)


def as_solution(found: UnscaledResult, sizes: Sizes, options: SolverOptions) -> Solution:
    x, u, y = as_variables(found.z, sizes)
    verdict = found.status, found.residual, found.failed_stage
    is_unique = None if options.unique else found.is_unique
    return Solution(x, u, found.objective, y, *verdict, _unique=is_unique)


_as_solution = jax.jit(as_solution)


def solve_table(
    f: Factorization | DeferredFactors,
    data: KKTVector,
    request: CheckRequest,
    options: SolverOptions,
) -> UnscaledResult:
    """Scale a right-hand side, solve for it, check the answer and unscale it."""
    f = f.compute() if isinstance(f, DeferredFactors) else f
    rhs = scale_data(f.scaled, data)
    outcome = solve_checked(f, rhs, request, options.rescue, keep_best=options.keep_failed)
    return report(f.scaled, rhs, outcome, options)


class _FactorInputs(NamedTuple):
    matrices: Matrices
    old: Factorization | None  # a factorization that the caller passed in, to be reused
    tolerances: RankTolerances


def _factor(given: _FactorInputs) -> Factorization:
    matrices, old, tolerances = given
    return factorize(matrices, tolerances) if old is None else reuse(old, matrices)


def _by_these_factors(
    f: Factorization, _: _FactorInputs, data: KKTVector, options: SolverOptions
) -> UnscaledResult:
    return f.plan.call(solve_table, f, data, CheckRequest(options.tol), options)


def _by_fresh_factors(
    f: Factorization, given: _FactorInputs, data: KKTVector, options: SolverOptions
) -> UnscaledResult:
    """Factor inside the solve. The values of `f` go unused, so the compiler never computes them."""
    fresh = DeferredFactors(jax.tree_util.Partial(_factor, given), f.plan)
    return f.plan.call(solve_table, fresh, data, CheckRequest(options.tol), options)


@jax.jit
def assemble(problem: Problem, plan: Plan) -> tuple[Matrices, KKTVector]:
    """Return K and b. Outside `jit`, a new horizon recompiles only this and `as_solution`."""
    return Matrices.of(problem, plan), data_of(problem, plan)


@in_parts
def solve_problem(
    problem: Problem, basis: Plans | Factorization, options: SolverOptions, watched: PyTree = None
) -> FactoredSolution:
    """Factor, unless `basis` is a factorization already, and solve. Nothing is differentiable.

    Factoring is a separate operation. So a batch over x0 shares it, and JAX up to 0.12.1 moves it
    out of a differentiated `scan` whose matrices do not change. But if the pytree `watched` is
    given and is not being differentiated, no derivative will need the factors. Each member of a
    batch is then factored just before it is solved, and no factors are stored.
    """

    def solve(own: Plan | Factorization) -> tuple[Factorization, tuple]:
        old, plan = (own, own.plan) if isinstance(own, Factorization) else (None, own)
        matrices, data = assemble(problem, plan)
        given = _FactorInputs(matrices, old, options.tolerances)
        f = plan.call(_factor, given)
        if watched is None or not plan.looped:
            found = _by_these_factors(f, given, data, options)
        else:
            choose = by_differentiation(watched, yes=_by_these_factors, no=_by_fresh_factors)
            found = choose(f, given, data, options)
        return f, (_as_solution(found, Sizes.of(problem), options), found.solver, found.is_unique)

    f, (solution, solver, is_unique) = with_variant(solve, basis)
    return FactoredSolution(solution, f, options, solver, is_unique)


_as_data = jax.jit(as_data)


@jax.jit
def _as_derivative(
    found: UnscaledResult, needed: Flag, s: Solution, rhs: Variables, sizes: Sizes
) -> tuple:
    status = jnp.where(needed, found.status, Status.SOLVED.code)
    if s._unique is not None:
        undefined = s.ok & ~needed & (largest(*jax.tree.leaves(rhs)) != 0)
        status = jnp.where(undefined, Status.SINGULAR.code, status)
    return as_variables(jnp.where(status == Status.SOLVED, found.z, np.nan), sizes), status


@in_parts
def solve_derivative(
    solved: FactoredSolution, rhs: Variables, sizes: Sizes
) -> tuple[Variables, Index]:
    """Solve K dz + rhs = 0, starting with the solver that solved the problem. Return dz, status.

    dz is zero if the problem was not solved, and NaN unless its own status is `SOLVED`. A minimiser
    that is not unique has no derivative: the status is then `SINGULAR`, unless rhs is zero.
    """
    options, needed = solved.options, solved.is_unique

    def solve(f: Factorization | DeferredFactors) -> tuple[None, tuple]:
        f = f.with_argument() if isinstance(f, DeferredFactors) else f
        data = _as_data(rhs, sizes, f.plan)
        request = CheckRequest(options.tol, needed, derivative=np.True_, first_solver=solved.solver)
        strict = dataclasses.replace(options, unique=True, keep_failed=False)
        found = f.plan.call(solve_table, f, data, request, strict)
        return None, _as_derivative(found, needed, solved.solution, rhs, sizes)

    return with_variant(solve, solved.factorization)[1]
