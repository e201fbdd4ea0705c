"""Polish a guess at the active set into an exact solution, by the primal-dual active-set method.

Each step solves with the active bounds as equalities, checks the result like that of a problem
without bounds, and then revises the set. That converges in a few steps, or not at all.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._backend.control import Flag, Index, blank, iterate
from .._backend.float_bits import largest
from .._checked.check import forward_errors
from .._checked.checked_solve import solve_checked
from .._checked.factorization import Factorization, factorize_scaled
from .._checked.linear_solve import SolverOptions
from .._checked.scaling import PADDING, RightHandSide, ScaledSystem
from .._checked.verdict import CheckRequest, Verdict
from .._kkt.active_set import INACTIVE, Activity, terms_of
from .._kkt.system import Stage, Table, last_slot
from .._problem.status import Status
from .._problem.tolerances import RankTolerances, forward_tolerance, precision
from .newton import PrimalDual
from .qp import QP, BoundRows
from .review import ActiveSetReview, review


class Candidate(NamedTuple):
    activity: Activity
    z: Table  # a guess at the solution on this active set, including the bounds' multipliers


class PolishTask(NamedTuple):
    request: CheckRequest
    max_revisions: Index
    centre: PrimalDual  # the point at which a barrier is replaced by its quadratic model
    with_barrier: Flag  # whether to add that model, which needs `centre` to be on the central path
    # Whether to keep revising an infeasible active set: the signs of the multipliers of the
    # penalised solution show which bounds to release. That is reliable only if the equalities alone
    # are feasible, and the candidate comes from an iterate with a small duality gap.
    follows_infeasible: Flag


class Polish(NamedTuple):
    """The state of the iteration: the results for the last active set that was solved."""

    factorization: Factorization
    verdict: Verdict
    review: ActiveSetReview
    is_optimal: Flag  # whether the solution on this active set is a minimiser of the QP
    solves: Index
    done: Flag


def on_active_set(
    program: QP,
    activity: Activity,
    centre: PrimalDual | None,
    with_barrier: Flag | bool,
    tolerances: RankTolerances,
) -> tuple[Factorization, RightHandSide]:
    """Factor the KKT system with active bounds as equalities, penalties and barriers as costs."""
    bounds, system, width = program.inequalities, program.system, program.b.shape[1]
    terms = terms_of(jnp.where(bounds.constant, INACTIVE, activity), bounds.limits)
    weights, slopes = terms.quadratic_cost
    if bounds.smoothing is not None:
        assert centre is not None
        applies = bounds.has_barrier & with_barrier
        curvature = jnp.sum(jnp.where(applies, centre.nu / centre.s, 0), 0)
        pull = jnp.where(applies, bounds.smoothing / centre.s, 0)
        weights += curvature
        slopes += pull[0] - pull[1] - curvature * program.values(centre.z)
    has_costs = terms.weight is not None or bounds.smoothing is not None

    def at_stage(entry: tuple[Stage, BoundRows, Array, Array]) -> Stage:
        stage, rows, is_row, weights = entry
        cost = stage.cost + rows.curvature(weights) if has_costs else stage.cost
        added = rows.matrix(is_row)
        return Stage(jnp.vstack([cost, stage.constraints, added]), stage.n)

    stages = system.plan.map(at_stage, (system.stages, program.rows, terms.is_row, weights))
    D = jnp.where(jnp.pad(~terms.is_row, ((0, 0), (width, 0))), PADDING, program.scaled.D)
    b = program.with_slope(program.b, slopes) if has_costs else program.b
    b = jnp.hstack([b, terms.offsets])
    rhs = program.rhs._replace(
        shared=b, share=jnp.ones((), b.dtype), x0=jnp.zeros_like(program.rhs.x0)
    )
    only_controls = len(system.last_domain) == 0 and program.rows.are_controls(stages.m)
    system = dataclasses.replace(system, stages=stages, rows_fix_controls=only_controls)
    if (tail := program.tail) is not None:
        last_changed = last_slot(terms.is_row | (weights != 0))
        tail = tail._replace(start=jnp.maximum(tail.start, last_changed + 1))
    return factorize_scaled(ScaledSystem(system, D, program.scaled.finite), tolerances, tail), rhs


def barrier_holds(program: QP, task: PolishTask, z: Table) -> Flag:
    """Whether z is so near `task.centre` that the barrier's quadratic model is accurate there.

    The relative error of the model's gradient is the square of the slack's relative change.
    """
    bounds, limits = program.inequalities, precision(z.dtype)
    if bounds.smoothing is None:
        return jnp.array(True)
    bound, trajectory = bounds.finite_bound, largest(z[:, : program.system.stages.d])
    moved = jnp.abs(bounds.distances(program.values(z)) - task.centre.s)
    allowed = jnp.minimum(
        limits.error**0.5 * task.centre.s, limits.error * (task.centre.s + trajectory)
    )
    is_near = moved <= allowed + limits.rounding * (jnp.abs(bound) + trajectory)
    return jnp.all(~bounds.has_barrier | task.with_barrier & (is_near | (bound >= bounds.far)))


class ActiveSetSolve(NamedTuple):
    factorization: Factorization
    b: Table
    z: Table
    verdict: Verdict
    review: ActiveSetReview


@functools.partial(jax.jit, static_argnames="extended", inline=True)
def solve_on(
    program: QP,
    options: SolverOptions,
    task: PolishTask,
    candidate: Candidate,
    extended: bool = True,
) -> ActiveSetSolve:
    """Solve K z + b = 0 on the candidate's active set, and `review` the result."""
    f, rhs = on_active_set(
        program, candidate.activity, task.centre, task.with_barrier, options.tolerances
    )
    guess = jnp.where(f.scaled.D == PADDING, 0, candidate.z)
    z, verdict = solve_checked(f, rhs, task.request, options.rescue, guess, extended=extended)
    is_flat = verdict.has_minimiser & ~verdict.is_solved
    return ActiveSetSolve(
        f, rhs.shared, z, verdict, review(program, candidate.activity, z, is_flat)
    )


def _needs_extended_residual(program: QP) -> bool:
    """The terms of a stiff penalty or barrier cancel, and float32 has no digits to spare."""
    bounds = program.inequalities
    has_costs = bounds.limits.linear is not None or bounds.smoothing is not None
    return has_costs or program.b.dtype == jnp.float32


def _step(program: QP, options: SolverOptions, task: PolishTask, was: Polish) -> Polish:
    candidate, is_first = Candidate(was.review.next_activity, was.review.z), was.solves == 0
    extended = _needs_extended_residual(program)
    f, _, z, verdict, seen = solve_on(program, options, task, candidate, extended)

    # A tie (wrong by possible rounding) is harmless if switching it left the trajectory unchanged.
    only_ties_before = ~is_first & was.verdict.has_minimiser & (was.review.violations == 0)
    unmoved = forward_errors(f.scaled, z, z - was.review.z)[0] <= forward_tolerance(options.tol)
    settled = (seen.violations == 0) & (~seen.has_ties | only_ties_before & unmoved)
    is_optimal = verdict.has_minimiser & settled & barrier_holds(program, task, z)

    informs = verdict.has_minimiser | task.follows_infeasible & (
        verdict.status == Status.INFEASIBLE
    )
    no_worse = is_first | only_ties_before | (seen.violations <= was.review.violations)
    goes_on = informs & ~settled & no_worse & (was.solves < task.max_revisions)
    return Polish(f, verdict, seen, is_optimal, was.solves + 1, ~goes_on)


def unsolved(program: QP, options: SolverOptions, task: PolishTask) -> Polish:
    """Return a `Polish` of zeros, as the initial value of a loop."""

    def shapes() -> Polish:
        activity = jnp.zeros(program.inequalities.constant.shape, jnp.int32)
        empty, extended = Candidate(activity, program.rhs.shared), _needs_extended_residual(program)
        f, _, _, verdict, seen = solve_on(program, options, task, empty, extended)
        return Polish(f, verdict, seen, jnp.array(False), jnp.int32(0), jnp.array(False))

    return blank(shapes)


def polish(
    program: QP, options: SolverOptions, task: PolishTask, candidate: Candidate, last: Polish
) -> Polish:
    """Solve on the candidate's active set, and revise it while its errors do not grow in number.

    `last` supplies the shapes of the loop's state, and is the result if no solve is needed.
    """
    first = last.review._replace(next_activity=candidate.activity, z=candidate.z)
    done = jnp.logical_not(task.request.needed)
    start = last._replace(review=first, is_optimal=jnp.array(False), solves=jnp.int32(0), done=done)
    return iterate(lambda was: _step(program, options, task, was), start, lambda now: now.done)
