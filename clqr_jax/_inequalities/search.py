"""The search for the active set: which candidate to polish next, and what status follows.

A guess goes first, if there is one. Then the interior-point method runs to ever smaller gaps, and
after that once more with the rescue's linear solver; each run gives a candidate. When the cost may
not be convex, or a candidate cannot be solved, the empty set is tried once in between, as a
diagnosis of the equalities and the cost by themselves.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._accuracy.answer import Options
from .._accuracy.checked_solve import Outcome
from .._accuracy.verdict import FIRST_RESCUE, LAST_RESCUE, Request, Verdict, on_data
from .._backend.control import Flag, Index, first_that_holds, iterate, select, when
from .._model.active_set import INACTIVE, Activity
from .._model.kkt import Stage
from .._model.status import Status
from .._model.tolerances import precision
from . import interior_point as ip
from .interior_point import Goal, Path, Start
from .polish import Candidate, Polish, Task, polish, unsolved
from .program import Program, Sides
from .review import admissible

GUESS, DIAGNOSIS, PATH = map(np.int32, range(3))  # where a candidate comes from

_MOST_REVISIONS = 4  # of one candidate
_LEVELS = len(ip.GAP_POWERS)


class Schedule(NamedTuple):
    """Which candidates are left."""

    has_guess: Flag
    diagnosis_due: Flag
    diagnosed: Flag
    run: Index  # the next of the interior-point method; from `_LEVELS` on, with the other solver

    @property
    def source(self) -> Index:
        """Where the next one comes from."""
        return first_that_holds(
            (self.diagnosis_due, DIAGNOSIS), (self.has_guess, GUESS), otherwise=jnp.int32(PATH)
        )

    def after(self, solved: Flag, stalled: Flag) -> "Schedule":
        """Move on from a candidate that was not the answer, whether or not it could be `solved`."""
        from_path, diagnosed = self.source == PATH, self.diagnosed | self.diagnosis_due
        next_run = jnp.where(stalled, (self.run // _LEVELS + 1) * _LEVELS, self.run + 1)
        return Schedule(
            has_guess=self.has_guess & (self.source != GUESS),
            diagnosis_due=from_path & ~solved & ~diagnosed,
            diagnosed=diagnosed,
            run=jnp.where(from_path, next_run, self.run),
        )


class Answer(NamedTuple):
    """An active set with its solution and verdict."""

    activity: Activity
    slacks: Sides  # at which a barrier was evaluated
    outcome: Outcome


class Search(NamedTuple):
    """The state of the search, and at its end the result."""

    schedule: Schedule
    path: Path
    polished: Polish  # the last candidate; if that is the answer, derivatives use its factors
    answer: Answer  # what stands unless a later candidate is better
    strictly_convex: Flag  # on the equalities alone
    revisions: Index

    @property
    def iterations(self) -> Index:
        """The steps of the interior-point method and the revisions of active sets."""
        return self.path.iterations + self.revisions


def judge(
    source: Index, ending: Index, candidate: Activity, found: Polish, convex: Flag, strictly: Flag
) -> Verdict:
    """Return what a polished candidate proves about the program. Unless `final`, that is nothing.

    `ending` is that of the interior-point method, and the flags are for the equalities alone.
    """
    own, review, from_path = found.verdict, found.review, source == PATH
    # A bound without force may not pin the solution down. But where there are many minimisers, the
    # interior-point method ends between them, so it finds no such bound active.
    doubtful = review.weak & ~(from_path & (candidate != INACTIVE))
    is_unique = found.is_optimal & own.is_solved & (strictly | ~jnp.any(doubtful))
    # A flat direction with room to move gives more minimisers, if it has no slope at all.
    level = own.residual <= precision(own.residual.dtype).last_bits
    has_room = (own.status == Status.SINGULAR) & ~review.touches
    is_tied = from_path & found.is_optimal & has_room & level & ~strictly
    fails_without_bounds = (source == DIAGNOSIS) & (
        (own.status == Status.INFEASIBLE)
        | (own.status == Status.NOT_CONVEX)
        | (own.status == Status.INACCURATE) & ~convex
    )
    stands = is_unique | is_tied | fails_without_bounds
    status = first_that_holds(
        (stands, own.status),
        (from_path & (ending == ip.INFEASIBLE), Status.INFEASIBLE.code),
        (from_path & (ending == ip.UNBOUNDED), Status.SINGULAR.code),
        (from_path & (ending == ip.LIMIT), Status.ITERATION_LIMIT.code),
        otherwise=Status.INACCURATE.code,
    )
    return own._replace(
        status=status,
        slot=jnp.where(stands, own.slot, -1),
        residual=jnp.where(
            found.is_optimal | ~own.has_minimiser & (found.solves > 0), own.residual, 1
        ),
        final=stands | (status != Status.INACCURATE),
        has_minimiser=found.is_optimal,
    )


def _follow_path(
    program: Program, options: Options, start: Start, max_iter: Index, was: Search
) -> Path:
    run = was.schedule.run
    path = select(run == _LEVELS, Path.at(start.point, was.path.iterations), was.path)
    other_solver = run >= _LEVELS if options.rescue else None
    goal = Goal(run % _LEVELS, max_iter - was.revisions, was.strictly_convex, other_solver)
    return ip.run(program, path, goal)


def _task(
    options: Options, source: Index, path: Path, schedule: Schedule, iterations_left: Index
) -> Task:
    has_candidate = (source != PATH) | (path.ending == ip.CONVERGED) | (path.ending == ip.STALLED)
    # A guess may well be infeasible, and is not worth a proof of that.
    last_solver = jnp.where(source == GUESS, FIRST_RESCUE, LAST_RESCUE)
    return Task(
        Request(options.tol, needed=has_candidate, last_solver=last_solver),
        max_revisions=jnp.where(
            source == DIAGNOSIS, 0, jnp.minimum(_MOST_REVISIONS, iterations_left)
        ),
        centre=path.point,
        with_barrier=source == PATH,
        follows_infeasible=schedule.diagnosed & (schedule.run % _LEVELS > 0),
    )


def _step(
    program: Program, options: Options, start: Start, guess: Candidate, max_iter: Index, was: Search
) -> Search:
    bounds, source = program.inequalities, was.schedule.source
    path = when(
        source == PATH, lambda: _follow_path(program, options, start, max_iter, was), was.path
    )
    candidate = select(source == PATH, Candidate(*ip.activity(bounds, path)), guess)
    candidate = candidate._replace(activity=admissible(bounds, candidate.activity))
    candidate = jax.tree.map(lambda part: jnp.where(source == DIAGNOSIS, 0, part), candidate)

    task = _task(options, source, path, was.schedule, max_iter - path.iterations - was.revisions)
    found = polish(program, options, task, candidate, was.polished)
    strictly = was.strictly_convex | (source == DIAGNOSIS) & found.verdict.is_solved
    verdict = judge(source, path.ending, candidate.activity, found, start.is_convex, strictly)

    schedule = was.schedule.after(found.verdict.has_minimiser, path.ending == ip.STALLED)
    exhausted = (schedule.source == PATH) & (schedule.run >= _LEVELS * (1 + options.rescue))
    last_iterate = jnp.hstack([path.point.z, path.point.multipliers])
    answer = Answer(
        found.review.activity,
        path.point.s,
        Outcome(jnp.where(found.is_optimal, found.review.z, last_iterate), verdict),
    )
    answer = select(
        was.answer.outcome.verdict.has_minimiser & ~found.is_optimal, was.answer, answer
    )
    verdict = answer.outcome.verdict._replace(final=verdict.final | exhausted)
    answer = answer._replace(outcome=Outcome(answer.outcome.z, verdict))
    revisions = was.revisions + jnp.maximum(found.solves - 1, 0)
    return Search(schedule, path, found, answer, strictly, revisions)


def _is_infeasible(program: Program, max_iter: Index) -> Flag:
    """Whether the interior-point method proves that, with a unit cost in place of the program's."""
    stages = program.system.stages
    unit_cost = np.eye(*stages.columns.shape[1:], dtype=program.b.dtype)[None]
    columns = jnp.where(stages.is_primal[None, :, None], unit_cost, stages.columns)
    system = dataclasses.replace(program.system, stages=Stage(columns, stages.n))
    program = program._replace(scaled=program.scaled._replace(system=system))
    path = Path.at(ip.centred(program, jnp.zeros_like(program.b), 1), jnp.int32(0))
    return (
        ip.run(program, path, Goal(jnp.int32(1), max_iter, jnp.array(True), None)).ending
        == ip.INFEASIBLE
    )


def _in_order_of_statuses(
    program: Program, options: Options, max_iter: Index, verdict: Verdict
) -> Verdict:
    """Report a negative penalty, and infeasibility before any fault of the cost."""
    precedes = (verdict.status == Status.NOT_FINITE) | (verdict.status == Status.INFEASIBLE)
    concave = verdict._replace(
        status=Status.NOT_CONVEX.code, slot=program.negative_penalty, has_minimiser=np.False_
    )
    unbounded = (verdict.status == Status.SINGULAR) & ~verdict.has_minimiser
    unknown = unbounded | (verdict.status == Status.NOT_CONVEX)
    infeasible = when(unknown, lambda: _is_infeasible(program, max_iter), jnp.array(False))
    return first_that_holds(
        (infeasible, verdict._replace(status=Status.INFEASIBLE.code, slot=np.int32(-1))),
        ((program.negative_penalty >= 0) & ~precedes, concave),
        otherwise=verdict,
    )


def search(program: Program, options: Options, warm: Candidate | None, max_iter: Index) -> Search:
    """Find the active set and solve on it, or find out why there is none."""
    start, bounds = ip.start(program), program.inequalities
    nothing = jnp.zeros(bounds.constant.shape, np.int32), jnp.zeros_like(program.rhs.shared)
    guess = Candidate(*nothing) if warm is None else warm
    schedule = Schedule(
        has_guess=(start.is_feasible | (warm is not None)) & ~jnp.any(bounds.has_barrier),
        diagnosis_due=~start.is_convex,
        diagnosed=jnp.array(False),
        run=jnp.int32(~start.is_convex) * _LEVELS,
    )
    path = Path.at(start.point, jnp.int32(0))
    verdict = on_data(program.rhs.flaws, start.is_convex, Request(options.tol))
    polished = unsolved(program, options, _task(options, schedule.source, path, schedule, max_iter))
    answer = Answer(nothing[0], path.point.s, Outcome(nothing[1], verdict))
    end = iterate(
        lambda was: _step(program, options, start, guess, max_iter, was),
        Search(schedule, path, polished, answer, start.is_strictly_convex, jnp.int32(0)),
        lambda now: now.answer.outcome.verdict.final,
    )
    z, verdict = end.answer.outcome
    verdict = _in_order_of_statuses(program, options, max_iter, verdict)
    return end._replace(answer=end.answer._replace(outcome=Outcome(z, verdict)))
