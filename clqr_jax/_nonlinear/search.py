"""The search for a minimiser: which point Newton's method gets next, and what status follows.

A guess that is near a solution goes first. Then the barrier method runs to ever smaller μ, and each
run gives a candidate. If it ends at a saddle, of the cost or of the violation, or stalls, it starts
again from a point nearby, which breaks any symmetry.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.control import Flag, Index, first_that_holds, iterate, select, when
from .._backend.float_bits import Largest, most
from .._inequalities.interior_point import activity
from .._model.active_set import Activity, from_multipliers
from .._model.lagrangian import Variables, bound_table
from .._model.lifting import Lifting
from .._model.problem import limits_of
from .._model.status import Status
from .._model.tolerances import precision
from . import path as paths
from .barrier import PUSH
from .direction import FIRST_SHIFT
from .finish import Budget, Finish, finish, unfinished
from .local_step import Iterate, Setting
from .path import Goal, Path
from .program import Program
from .start import Start, inside

MU_POWERS = (0.36, 0.54, 0.7, 0.85)  # A run ends at a μ of eps to one of these powers.

_MOST_RESTARTS = 3
_KICK = 0.03  # in the variables' units
_RESTART_MU = 0.01


class Schedule(NamedTuple):
    """What comes next."""

    tries_guess: Flag  # instead of the barrier method
    level: Index  # among the `MU_POWERS`
    restarts: Index
    restart_due: Flag


class Search(NamedTuple):
    """The state of the search, and at its end the result."""

    schedule: Schedule
    path: Path
    found: Finish  # the last run of Newton's method
    status: Index
    slot: Index  # to blame, or -1
    done: Flag


class Facts(NamedTuple):
    """What one round has shown."""

    ending: Index  # of the barrier method
    violation_can_fall: Flag  # whether the violation has negative curvature where that ended
    is_minimiser: Flag  # whether Newton's method found one
    local: Index  # the status of its last local problem
    is_concave: Flag  # whether that has negative curvature, or may have if nothing can tell
    at_limit: Flag


def judge(was: Schedule, facts: Facts) -> tuple[Schedule, Index, Flag]:
    """Return the next schedule, the status that stands so far, and whether that is final."""
    from_path = ~was.tries_guess
    converged = from_path & (facts.ending == paths.CONVERGED)
    stalled = from_path & (facts.ending == paths.STALLED)
    infeasible = from_path & (facts.ending == paths.LEAST_VIOLATION)
    # On the first level, a wrong active set may be what looks like a saddle.
    is_saddle = converged & (was.level > 0) & facts.is_concave
    is_last_level = converged & (was.level == len(MU_POWERS) - 1)

    wants_restart = is_saddle | stalled & (was.level == 0) | infeasible & facts.violation_can_fall
    restarts = wants_restart & (was.restarts < _MOST_RESTARTS)
    is_exhausted = ~restarts & (is_saddle | stalled | infeasible | is_last_level)
    status = first_that_holds(
        (facts.is_minimiser, Status.SOLVED.code),
        (infeasible & ~restarts, Status.LOCALLY_INFEASIBLE.code),
        (facts.at_limit, Status.ITERATION_LIMIT.code),
        (is_saddle & (facts.local == Status.NOT_CONVEX), Status.NOT_CONVEX.code),
        (facts.local == Status.SINGULAR, Status.SINGULAR.code),
        otherwise=Status.INACCURATE.code,
    )
    level = jnp.where(restarts, 0, was.level + jnp.int32(converged))
    now = Schedule(jnp.array(False), level, was.restarts + jnp.int32(restarts), restarts)
    return now, status, facts.is_minimiser | facts.at_limit | is_exhausted


def _restarted(program: Program, path: Path, restarts: Index) -> Path:
    """Start anew, after a move in a direction that is arbitrary, but the same in every solve."""
    w, costates, y = program.split(path.z)
    place = jax.lax.iota(w.dtype, w.size).reshape(w.shape) % 1021
    kick = _KICK * jnp.sin(place**2 + restarts.astype(w.dtype) * place)
    w = inside(program, w + jnp.where(program.is_variable, kick, 0), PUSH)
    z = jnp.hstack([w, jnp.zeros_like(costates), jnp.zeros_like(y)])
    return Path.at(program, z, jnp.asarray(_RESTART_MU, w.dtype), path.iterations)


def _lifted(program: Program, z: Variables, active: Activity) -> Iterate:
    if program.frame.x0 is not None:
        return Iterate(z, active)
    lifting = Lifting.of(program.frame)
    z = Variables(*lifting.lift_trajectory(z.x, z.u), lifting.lift_multipliers(z.multipliers))
    return Iterate(
        z, jnp.pad(active, ((1, 0), (0 if program.layout.u is None else lifting.extra, 0)))
    )


def last_iterate(program: Program, path: Path) -> Iterate:
    """Return the barrier method's point, with the active set that its last step points to."""
    point, (w, _, _) = path.barrier.point, program.split(path.z)
    z = program.variables(point.z.at[:, : w.shape[1]].set(w), program.multipliers(point))
    z = z if program.frame.x0 is None else z._replace(x=z.x.at[0].set(program.frame.x0))
    active = activity(program.bounds, path.before, point)[0]
    return _lifted(program, z, active[:, : program.layout.width])


def _first_guess(start: Start) -> Iterate:
    frame, layout = start.program.frame, start.program.layout
    multipliers = bound_table(start.guess.multipliers, layout)
    active = from_multipliers(multipliers, limits_of(frame, layout).linear)
    return _lifted(start.program, start.guess, active)


def _round(setting: Setting, start: Start, max_iter: Index, verbose: bool, was: Search) -> Search:
    program, schedule, dtype = start.program, was.schedule, start.mu.dtype
    goals = jnp.asarray(precision(dtype).eps ** np.array(MU_POWERS), dtype)

    def follow_path() -> Path:
        path = when(
            schedule.restart_due, lambda: _restarted(program, was.path, schedule.restarts), was.path
        )
        return paths.run(program, path, Goal(goals[schedule.level], max_iter), verbose)

    path = when(~schedule.tries_guess, follow_path, was.path)
    candidate = select(schedule.tries_guess, _first_guess(start), last_iterate(program, path))
    has_candidate = schedule.tries_guess | (path.ending == paths.CONVERGED)
    has_candidate |= (path.ending == paths.STALLED) & ~path.restoring
    budget = Budget(path.iterations, jnp.where(has_candidate, max_iter, 0), schedule.tries_guess)
    found = finish(setting, candidate, was.found, budget, verbose)
    path = path._replace(iterations=path.iterations + found.steps)

    verdict, was_solved_for = found.last.verdict, found.steps > 0
    local = jnp.where(was_solved_for, verdict.status, Status.INACCURATE.code)
    is_concave = local == Status.NOT_CONVEX
    if not setting.options.rescue:  # Only the rescue would prove it.
        is_concave = was_solved_for & ~found.last.factorization.can_eliminate
    # Where the cost is flat, errors in the multipliers give a little curvature of either sign.
    is_slight = (local == Status.NOT_CONVEX) & (path.barrier.shift <= FIRST_SHIFT)
    local = jnp.where(is_slight, Status.INACCURATE.code, local)
    can_fall, at_limit = path.restoration.is_saddle, path.iterations >= max_iter
    facts = Facts(path.ending, can_fall, found.is_minimiser, local, is_concave, at_limit)
    schedule, status, done = judge(schedule, facts)
    most_violated = Largest.of(most(path.restoration.point.z[:, program.sizes.d :], 1)).place
    slot = first_that_holds(
        (status == Status.LOCALLY_INFEASIBLE, most_violated),
        (status == local, jnp.maximum(verdict.slot - int(program.frame.x0 is None), -1)),
        otherwise=jnp.int32(-1),
    )
    return Search(schedule, path, found, status, slot, done)


def search(setting: Setting, start: Start, max_iter: Index, verbose: bool) -> Search:
    """Find a strict local minimiser, or find out why none was found."""
    zero = jnp.int32(0)
    first = Search(
        Schedule(start.is_near, zero, zero, restart_due=jnp.array(False)),
        Path.at(start.program, start.z, start.mu, zero),
        unfinished(setting, _first_guess(start)),
        start.status,
        start.slot,
        done=start.status != Status.SOLVED,
    )
    return iterate(
        lambda was: _round(setting, start, max_iter, verbose, was), first, lambda now: now.done
    )
