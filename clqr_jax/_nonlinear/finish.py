"""Newton's method on an active set, which ends every solve.

Each step is a checked solve of the local `Problem`, with the active bounds as rows, and `review`
revises the set. So the last step gives exact bounds, the curvature along the free directions, and
the factors for derivatives. A point is accepted only where the functions were evaluated.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._accuracy.answer import Options
from .._accuracy.check import ratio
from .._accuracy.factorization import Factorization
from .._accuracy.scaling import PADDING
from .._accuracy.verdict import FIRST_RESCUE, LAST_RESCUE, Request, Verdict
from .._backend.control import Flag, Index, iterate_long_steps
from .._backend.float_bits import largest, most, scale, unscale
from .._backend.plan import Plan
from .._inequalities.bounded_solve import arrange, onto_bounds
from .._inequalities.newton import Point
from .._inequalities.polish import Candidate, Task, barrier_holds, solve_on
from .._inequalities.program import Program, both_sides, prepare
from .._inequalities.review import admissible
from .._model.active_set import INACTIVE, ActiveSet, Activity
from .._model.assembly import Sizes, as_variables
from .._model.functions import Functions
from .._model.kkt import Table, extended_residual
from .._model.lagrangian import Variables, bounded_values, table_layout, with_all_multipliers
from .._model.linearisation import linearise
from .._model.problem import Problem, limits_of
from .._model.tolerances import RankTolerances, Real, forward_tolerance, precision
from .printing import Line, show

_MOST_STEPS = 12
_LONGEST = 1.0  # A longer step, in the variables' units, may be on its way to another minimiser.


class Setting(NamedTuple):
    """What stays the same from step to step. A free start has been lifted."""

    frame: Problem
    functions: Functions
    smoothing: Real | None
    plan: Plan
    options: Options
    units: Float[Array, " d"]


class Iterate(NamedTuple):
    """A trajectory with its multipliers, and its active set."""

    z: Variables
    activity: Activity


class Errors(NamedTuple):
    """How far a point is from a solution. Newton's correction stands for its forward error."""

    violation: Real  # of the constraints, relative to their terms
    stationarity: Real  # likewise
    correction: Real  # relative to each variable's size along the horizon
    within_noise: Flag  # whether the correction is no more than rounding in the functions may cause
    length: Real  # the correction in the variables' units


class Finish(NamedTuple):
    """The last point that was examined."""

    z: Variables  # Of the bounds, only those that are rows have multipliers here.
    active: ActiveSet
    factorization: Factorization
    verdict: Verdict  # on its local problem
    errors: Errors
    is_minimiser: Flag
    following: Iterate
    steps: Index
    done: Flag


def has_converged(now: Errors, before: Errors, least_pivot: Real, tol: Real) -> Flag:
    """Whether a point is accurate, and Newton's method has converged as at a strict minimiser.

    Towards an inflection or a flat minimum the corrections shrink only by a half or less, and the
    curvature vanishes with them.
    """
    quadratic = (now.correction <= before.correction / 4) & (now.correction <= least_pivot / 8)
    at_rounding = now.correction <= precision(tol.dtype).rounding
    stalled = (now.correction >= before.correction) & (before.correction > 0) & now.within_noise
    is_accurate = (now.correction <= tol) & quadratic | at_rounding | stalled
    return is_accurate & (jnp.maximum(now.violation, now.stationarity) <= tol)


def _violation(setting: Setting, local: Problem, z: Variables) -> Real:
    """Return the largest gap of the dynamics, in the states' units."""
    moved = jnp.sum(local.A * z.x[:-1, None], 2) + jnp.sum(local.B * z.u[:, None], 2) + local.c
    return largest((moved - z.x[1:]) / setting.units[None, z.u.shape[1] :])


def _relaxed(options: Options, violation: Real) -> Options:
    """Rows that are dependent at a solution are so only up to the violation elsewhere."""
    limits = precision(violation.dtype)
    noise = jnp.where(violation < 1e-4, violation, 1e-4)
    rank_tol = jnp.maximum(options.tolerances.pivot, noise)
    tol = jnp.where(
        noise > options.tol, jnp.minimum(noise, limits.eps**0.5 + options.tol), options.tol
    )
    return dataclasses.replace(options, tolerances=RankTolerances(rank_tol, rank_tol), tol=tol)


def _task(program: Program, z: Table, request: Request) -> Task:
    """Centre the model of any barrier at z."""
    bounds, yes = program.inequalities, jnp.array(True)
    room = jnp.where(bounds.has_barrier, bounds.finite_bound - both_sides(program.values(z)), 1)
    s = jnp.where(room > 0, room, np.nan)
    centre = Point(z, s, (0 if bounds.smoothing is None else bounds.smoothing) / s)
    return Task(request, jnp.int32(0), centre, with_barrier=yes, follows_infeasible=~yes)


def _errors(
    setting: Setting, program: Program, f: Factorization, b: Table, z: Table, new: Table
) -> Errors:
    """Measure at the scaled point z, where K z + b is the nonlinear residual.

    The functions' own terms are unknown. So each variable counts at its largest along the horizon,
    plus its unit, and each multiplier may have picked up the rounding of the largest.
    """
    system, limits, tol, d = (
        f.scaled.system,
        precision(z.dtype),
        setting.options.tol,
        len(setting.units),
    )
    logs = f.scaled.D[:, :d] + program.rhs.beta
    w, correction = (most(unscale(part[:, :d], logs), 0) for part in (z, new - z))
    sizes = jnp.broadcast_to(w + setting.units, logs.shape)
    sizes = jnp.where(
        f.scaled.D[:, :d] == PADDING, 0, jnp.minimum(scale(sizes, -logs), limits.eps**-2)
    )
    duals = jnp.abs(z[:, d:]) + limits.rounding / jnp.maximum(tol, limits.rounding) * largest(z)
    terms = extended_residual(system, jnp.hstack([sizes, duals]), b).terms
    backward = most(ratio(extended_residual(system, z, b).value, terms), 0)
    last_bits = limits.last_bits / jnp.maximum(tol, limits.last_bits) * setting.units
    return Errors(
        violation=largest(backward[d:]),
        stationarity=largest(backward[:d]),
        correction=largest(correction / (w + last_bits)),
        within_noise=jnp.all(correction <= forward_tolerance(tol) * w + tol * setting.units),
        length=largest(correction / (w + setting.units)),
    )


def _active_set(local: Problem, program: Program, at: Iterate, smoothing: Real | None) -> ActiveSet:
    if smoothing is None:
        return ActiveSet(at.activity)
    limits, bounds = limits_of(local, table_layout(local)), program.inequalities
    room = jnp.stack([limits.upper, -limits.lower]) - both_sides(bounded_values(local, *at.z[:2]))
    room = jnp.where(bounds.bound < bounds.far, room, np.inf)
    return ActiveSet(at.activity, smoothing, jnp.where(bounds.has_barrier, room, 0))


def _examine(setting: Setting, at: Iterate, before: Errors, last_solver: Index) -> Finish:
    """Take a Newton step from a point, and tell whether it was a minimiser already."""
    frame, sizes = setting.frame, Sizes.of(setting.frame)
    x, u = onto_bounds(frame, at.z.x, at.z.u, at.activity, jnp.array(True))
    point = Variables(x, u, at.z.multipliers)
    local = linearise(frame, setting.functions, point)
    options = _relaxed(setting.options, _violation(setting, local, point))
    matrices, data, rows, limits, warm = arrange(local, setting.plan, point)
    program = prepare(matrices, options.tolerances, data, rows, limits, setting.smoothing)
    logs, activity = (
        program.scaled.D + program.rhs.beta,
        admissible(program.inequalities, at.activity),
    )

    z = scale(warm.z, -logs)
    task = _task(program, z, Request(options.tol, last_solver=last_solver))
    solved = solve_on(program, options, task, Candidate(activity, z))
    f, verdict, review = solved.factorization, solved.verdict, solved.review
    z = jnp.where(f.scaled.D == PADDING, 0, z)
    errors = _errors(setting, program, f, solved.b, z, solved.z)

    # A bound without force proves nothing about the curvature, so the next step releases it.
    is_settled = (review.violations == 0) & ~jnp.any(review.without_force)
    is_settled &= barrier_holds(program, task, solved.z) & (options.tol <= setting.options.tol)
    converged = has_converged(errors, before, f.least_pivot, setting.options.tol)
    revised = jnp.where(review.violations > 0, review.next_activity, review.activity)
    following = Iterate(
        as_variables(unscale(review.z, logs), sizes),
        jnp.where(review.without_force, INACTIVE, revised),
    )
    if sizes.bounds is not None:
        active = _active_set(
            local, program, following._replace(activity=activity), setting.smoothing
        )
        following = following._replace(z=with_all_multipliers(local, following.z, active))

    is_minimiser = verdict.is_solved & is_settled & converged
    diverges = is_settled & (errors.correction > before.correction) & (before.correction > 0)
    is_hopeless = (
        ~verdict.is_solved | ~(errors.length <= _LONGEST) | diverges & ~errors.within_noise
    )
    own = Variables(x, u, as_variables(unscale(z, logs), sizes).multipliers)
    return Finish(
        own,
        _active_set(local, program, Iterate(own, review.activity), setting.smoothing),
        f,
        verdict,
        # After a revision, the next correction has nothing to be compared with.
        errors._replace(correction=jnp.where(is_settled, errors.correction, 0)),
        is_minimiser,
        following,
        steps=jnp.int32(1),
        done=is_minimiser | is_hopeless,
    )


def unfinished(setting: Setting, like: Iterate) -> Finish:
    """Return zeros in the shapes of a `Finish`, for a loop to start from."""
    zero = jnp.zeros((), like.z.x.dtype)
    errors = Errors(zero, zero, zero, jnp.array(False), zero)
    shapes = jax.eval_shape(_examined, setting, like, errors, jnp.int32(0))
    return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)


_examined = jax.jit(_examine)


class Budget(NamedTuple):
    """What a run may spend."""

    spent: Index  # the iterations so far
    max_iter: Index
    is_guess: Flag  # A guess may well be infeasible, and is not worth a proof of that.


def finish(setting: Setting, first: Iterate, last: Finish, budget: Budget, verbose: bool) -> Finish:
    """Iterate from a point while that promises success. `last` only lends its shapes."""
    most_steps = jnp.minimum(_MOST_STEPS, budget.max_iter - budget.spent)
    last_solver = jnp.where(budget.is_guess, FIRST_RESCUE, LAST_RESCUE)

    def step(was: Finish) -> Finish:
        now = _examined(setting, was.following, was.errors, last_solver)
        if verbose:
            stages, end = setting.functions.values(now.z.x, now.z.u)
            objective, errors = jnp.sum(stages.cost) + end.cost, now.errors
            line = Line(budget.spent + was.steps, objective, errors.violation, errors.stationarity)
            show(line, ["active set"])
        return now._replace(steps=was.steps + 1)

    no, errors = jnp.array(False), jax.tree.map(jnp.zeros_like, last.errors)
    start = last._replace(
        errors=errors, is_minimiser=no, following=first, steps=jnp.int32(0), done=no
    )
    return iterate_long_steps(step, start, lambda now: now.done | (now.steps >= most_steps))
