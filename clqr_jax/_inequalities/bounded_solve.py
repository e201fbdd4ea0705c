"""Solve a linear problem with bounds: scale it, search for the active set, and unscale."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._backend.control import Flag, Index
from .._backend.dispatch import first_that_suffices, in_parts, without_derivatives
from .._backend.float_bits import scale, unscale
from .._backend.plan import Plan
from .._backend.platforms import Variants, with_variant
from .._checked.arguments import SolveArguments
from .._checked.factorization import Factorization
from .._checked.linear_solve import (
    DeferredFactors,
    FactoredSolution,
    SolverOptions,
    UnscaledResult,
    as_solution,
    assemble,
    report,
)
from .._kkt.active_set import INACTIVE, ActiveSet, Activity, from_multipliers, terms_of
from .._kkt.assembly import KKTVector, Matrices, Sizes, as_data
from .._kkt.lagrangian import Variables, bound_cost_of, bounded_values
from .._kkt.lifting import Lifted, Lifting
from .._kkt.method_choice import Plans
from .._kkt.unknowns import read_solution
from .._kkt.zero_rows import with_cleared_bounds
from .._problem.bounds import Limits
from .._problem.problem import Problem, has_exact_start, is_not_padding, limits_of, table_layout
from .._problem.raising import raise_on_failure
from .._problem.solution import Multipliers, Solution
from .._problem.status import Status
from .._problem.tolerances import Real, precision
from .newton import PrimalDual
from .polish import Candidate, on_active_set
from .qp import QP, BoundRows, prepare
from .relaxation import Relaxation, StoredRelaxation, reuse_or_relax
from .search import search
from .start_row import blame_start, forgiving_the_start


class IterationOptions(NamedTuple):
    """The arguments of `solve` that apply only to bounded and nonlinear problems."""

    max_iter: Index
    smoothing: Real | None
    warm_start: Solution | None


class ProblemTables(NamedTuple):
    matrices: Matrices
    data: KKTVector
    rows: BoundRows
    limits: Limits
    warm: Candidate | None


@jax.jit
def arrange(problem: Problem, plan: Plan, warm: Variables | None) -> ProblemTables:
    """Arrange a problem and any warm start as tables by slot, without scaling them."""
    layout, sizes, candidate = table_layout(problem), Sizes.of(problem), None
    limits = forgiving_the_start(problem, limits_of(with_cleared_bounds(problem)))
    if warm is not None:
        table, start = as_data(warm, sizes, plan)
        z = table.at[0, sizes.d : sizes.d + sizes.n].set(start)
        candidate = Candidate(from_multipliers(z[:, sizes.width :], limits.linear), z)
    matrices, data = assemble(problem, plan)
    return ProblemTables(matrices, data, BoundRows.of(problem, layout), limits, candidate)


def _at_zero(problem: Problem, warm: Multipliers | None) -> Variables | None:
    """Pair warm multipliers with a zero trajectory, so a warm start cannot change the answer."""
    (n, m), N, dtype = problem.B.shape[-2:], problem.horizon, problem.A.dtype
    return warm and Variables(np.zeros((N + 1, n), dtype), np.zeros((N, m), dtype), warm)  # type: ignore[arg-type]


class _BoundedResult(NamedTuple):
    report: UnscaledResult
    active: ActiveSet
    centre: PrimalDual | None  # the centre of the barrier's quadratic model, if there is a barrier
    iterations: Index


def _program(given: ProblemTables, relaxation: Relaxation, smoothing: Real | None) -> QP:
    program = prepare(relaxation.scaled, given.data, given.rows, given.limits, smoothing)
    return program._replace(tail=relaxation.tail)


@jax.jit
def _factor_again(
    given: ProblemTables,
    options: SolverOptions,
    active: ActiveSet,
    centre: PrimalDual | None,
    relaxation: Relaxation,
) -> Factorization:
    program = _program(given, relaxation, active.smoothing)
    return on_active_set(program, active.activity, centre, True, options.tolerances)[0]


def _relaxation(
    matrices: Matrices, options: SolverOptions, stored: StoredRelaxation | None
) -> Relaxation:
    """Do the work on the matrices as one operation, which a batch or a loop over x0 can share."""
    return matrices.plan.call(reuse_or_relax, (matrices, options.tolerances, stored))


@jax.jit
def _solve(
    inputs: tuple[ProblemTables, Relaxation, SolverOptions, IterationOptions],
) -> tuple[Factorization, _BoundedResult]:
    given, relaxation, options, controls = inputs
    program, warm = _program(given, relaxation, controls.smoothing), given.warm
    bounds, rhs, D = program.inequalities, program.rhs, program.scaled.D
    if warm is not None:
        z = scale(warm.z, -D - rhs.beta)
        warm = warm._replace(z=jnp.where(jnp.abs(z) < precision(z.dtype).huge ** 2, z, 0))

    end = search(program, relaxation, options, warm, controls.max_iter)
    at_limit = end.answer.outcome.verdict.status == Status.ITERATION_LIMIT
    found = report(program.scaled, rhs, end.answer.outcome, options, at_limit)
    ok, distances = found.status == Status.SOLVED, None
    if bounds.smoothing is not None:
        units = jnp.stack([rhs.beta - D[:, program.b.shape[1] :]] * 2)
        distances = jnp.where(bounds.bound < bounds.far, unscale(end.answer.slacks, units), np.inf)
        distances = jnp.where(ok & bounds.has_barrier, distances, 0)
    active = ActiveSet(jnp.where(ok, end.answer.activity, INACTIVE), controls.smoothing, distances)
    centre = None if bounds.smoothing is None else end.path.point
    return end.polished.factorization, _BoundedResult(found, active, centre, end.iterations)


def onto_bounds(
    problem: Problem, x: Array, u: Array, activity: Activity, clip: Flag
) -> tuple[Array, Array]:
    """Put u and x exactly on their active bounds; with `clip`, also within other hard bounds."""
    layout, limits = table_layout(problem), limits_of(problem)
    values, terms = bounded_values(problem, x, u), terms_of(activity, limits)
    hard = clip if limits.linear is None else clip & (limits.linear == np.inf)
    inside = jnp.where(hard, jnp.clip(values, limits.lower, limits.upper), values)
    is_pinned = terms.is_row & jnp.isfinite(terms.target)
    moved = jnp.where(is_pinned, terms.target, inside)
    exact = layout.groups(jnp.where(is_not_padding(problem), moved, values), problem.horizon)
    return exact["x_bounds"] if layout.x else x, exact["u_bounds"] if layout.u else u


@jax.jit
def _present(problem: Problem, found: _BoundedResult, options: SolverOptions) -> Solution:
    s = as_solution(found.report, Sizes.of(problem), options)
    x, u = onto_bounds(problem, s.x, s.u, found.active.activity, s.ok)
    costs = bound_cost_of(problem, found.active, bounded_values(problem, s.x, s.u), s.ok)
    objective = s.objective + jnp.where(found.report.has_point, costs, 0)
    return dataclasses.replace(s, x=x, u=u, objective=objective, _iterations=found.iterations)


@in_parts
def _solve_lifted(
    problem: Problem,
    basis: Plans | StoredRelaxation,
    options: SolverOptions,
    controls: IterationOptions,
    warm: Multipliers | None,
) -> FactoredSolution:
    """Solve a lifted problem with bounds. Of the bounds, only the active ones get multipliers.

    A warm start usually means an MPC loop, whose gradient would store the factors of every step.
    They take far more memory than the active set, so store only that and factor again on demand.
    """

    def solve(own: Plan | StoredRelaxation) -> tuple[Factorization | DeferredFactors, Any]:
        stored, plan = (None, own) if isinstance(own, Plan) else (own, own.matrices.plan)
        given = arrange(problem, plan, _at_zero(problem, warm))
        find_relaxation = jax.tree_util.Partial(_relaxation, given.matrices, options, stored)
        relaxation = find_relaxation()

        def program(
            rescue: bool,
        ) -> Callable[[ProblemTables], tuple[Factorization, _BoundedResult]]:
            own = dataclasses.replace(options, rescue=rescue)
            return lambda given: plan.call(_solve, (given, relaxation, own, controls))

        f, found = first_that_suffices(
            [program(False), *[program(True)] * options.rescue], _is_decided, given
        )
        if given.warm is None:
            return f, found
        kept = given._replace(warm=None), options, found.active, found.centre
        again = jax.tree_util.Partial(_factor_again, *kept)
        return DeferredFactors(again, plan, find_relaxation), found

    f, found = with_variant(solve, basis)
    solution, end = _present(problem, found, options), found.report
    return FactoredSolution(solution, f, options, end.solver, end.is_unique, found.active)


def _is_decided(result: tuple[Factorization, _BoundedResult]) -> bool:
    """Whether a result found without the rescue is final: the rescue could not change it."""
    found = result[1].report
    return bool(found.is_unique) or int(found.status) in (Status.NOT_FINITE, Status.INFEASIBLE)


_lift_multipliers = jax.jit(Lifting.lift_multipliers)


def solve_bounded(
    lifted: Lifted,
    arguments: SolveArguments,
    controls: IterationOptions,
    stored: StoredRelaxation | Variants | None,
) -> Solution:
    problem, warm = lifted.stated, None
    if controls.warm_start is not None:
        warm = read_solution(problem, controls.warm_start, "warm_start").multipliers
        warm = without_derivatives(warm)
        warm = _lift_multipliers(lifted.lifting, warm) if lifted.differs else warm
    fixed, plans, options = arguments.prepare(lifted.problem)
    own = without_derivatives(controls._replace(warm_start=None))
    solved = _solve_lifted(fixed, plans if stored is None else stored, options, own, warm)
    s = arguments.present(lifted, solved, controls.smoothing)
    cause = s.failed_stage
    if fixed.G_x is not None and has_exact_start(problem) and problem.horizon:
        status, stage, cause = blame_start(fixed, s.status, cause)
        s = dataclasses.replace(s, status=status, failed_stage=stage)
    return raise_on_failure(s, s.status, cause) if arguments.throw else s
