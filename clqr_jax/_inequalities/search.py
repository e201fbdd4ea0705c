"""The search for the optimal active set, and the status that follows from it.

Each step takes a candidate set from one of four sources, and `polish` solves on it:

- `GUESS`: the warm start, or the empty set if the minimiser without bounds satisfies them.
- `PATH`: the prediction of the interior-point method, which runs to ever smaller duality gaps, and
  then once more with the rescue as its linear solver.
- `DIAGNOSIS`: the empty set, to see whether the equalities or the cost fail without any bound.
- `PHASE_ONE`: a test of feasibility with a unit cost, before the cost is blamed. It has two halves:
  an interior-point run, which assumes that the equalities can be met, and a solve of those alone.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.control import Flag, Index, first_that_holds, iterate, select, when
from .._checked.best_point import RankedPoint
from .._checked.checked_solve import ScaledResult
from .._checked.linear_solve import SolverOptions
from .._checked.verdict import (
    FIRST_RESCUE,
    LAST_RESCUE,
    NO_RESIDUAL,
    CheckRequest,
    Verdict,
    on_data,
)
from .._kkt.active_set import INACTIVE, Activity
from .._kkt.system import Stage
from .._problem.status import Status
from .._problem.tolerances import precision
from . import interior_point as ip
from .best_point import reached
from .interior_point import ColdStart, GapTarget, MehrotraState
from .newton import CONVERGED, LIMIT, PROVED_INFEASIBLE, PROVED_UNBOUNDED, STALLED
from .polish import Candidate, Polish, PolishTask, polish, unsolved
from .qp import QP, Sides
from .relaxation import Relaxation
from .review import admissible

GUESS, DIAGNOSIS, PATH, PHASE_ONE = map(np.int32, range(4))

_MOST_REVISIONS = 4  # how often `polish` may revise one candidate


class SearchSchedule(NamedTuple):
    has_guess: Flag
    diagnosis_due: Flag
    diagnosed: Flag
    level: Index  # the `GapTarget.level` of the next interior-point run
    round: Index  # 0 while those runs solve by elimination, and 1 while they use the rescue
    phase_one_due: Flag

    @property
    def source(self) -> Index:
        """Where the next candidate comes from."""
        return first_that_holds(
            (self.phase_one_due, PHASE_ONE),
            (self.diagnosis_due, DIAGNOSIS),
            (self.has_guess, GUESS),
            otherwise=jnp.int32(PATH),
        )

    def after(self, verdict: Verdict, had_minimiser: Flag, stalled: Flag) -> "SearchSchedule":
        """Move on from a step, given whether its candidate had a minimiser and its run stalled."""
        from_path, diagnosed = self.source == PATH, self.diagnosed | self.diagnosis_due
        ends_round = from_path & (stalled | (self.level == len(ip.GAP_POWERS) - 1))
        unbounded = (verdict.status == Status.SINGULAR) & ~verdict.has_minimiser
        return SearchSchedule(
            has_guess=self.has_guess & (self.source != GUESS),
            diagnosis_due=from_path & ~had_minimiser & ~diagnosed,
            diagnosed=diagnosed,
            level=jnp.where(ends_round, 0, self.level + jnp.int32(from_path)),
            round=self.round + jnp.int32(ends_round),
            phase_one_due=unbounded | (verdict.status == Status.NOT_CONVEX),
        )

    def is_exhausted(self, rescue: bool) -> Flag:
        return (self.source == PATH) & (self.round > int(rescue))


class BestCandidate(NamedTuple):
    activity: Activity
    slacks: Sides  # at which a barrier was evaluated
    outcome: ScaledResult


class ActiveSetSearch(NamedTuple):
    schedule: SearchSchedule
    path: MehrotraState
    polished: Polish  # the solve on the last candidate, whose factors the derivatives use
    answer: BestCandidate  # the result, unless a later candidate is better
    strictly_convex: Flag  # on the equalities' null space
    revisions: Index
    done: Flag
    best: RankedPoint | None  # the best point so far, with `keep_failed`

    @property
    def iterations(self) -> Index:
        """The steps of the interior-point method and the revisions of active sets."""
        return self.path.iterations + self.revisions


def _omits_bounds(source: Index) -> Flag:
    """Whether a step's candidate is the empty set."""
    return (source == DIAGNOSIS) | (source == PHASE_ONE)


def judge(
    source: Index, ending: Index, candidate: Activity, found: Polish, convex: Flag, strictly: Flag
) -> Verdict:
    """Return what a polished candidate proves about the program.

    A verdict that is not `final` may still have `has_minimiser`, which `unique=False` accepts.
    `ending` tells how the interior-point run ended. The two flags tell whether the cost is convex,
    and strictly so, on the null space of the equalities.
    """
    own, review, from_path = found.verdict, found.review, source == PATH
    is_optimal = found.is_optimal & (source != PHASE_ONE)  # whose cost is not the real one
    # An active bound with a zero multiplier casts doubt on uniqueness, unless the interior-point
    # method predicted it: among many minimisers, that method converges to one inside their set.
    doubtful = review.without_force & ~(from_path & (ending == CONVERGED) & (candidate != INACTIVE))
    is_unique = is_optimal & own.is_solved & (strictly | ~jnp.any(doubtful))
    # A direction with no curvature and no slope, which no bound blocks, leads to other minimisers.
    has_no_slope = own.residual <= precision(own.residual.dtype).last_bits
    has_room = (own.status == Status.SINGULAR) & ~review.touches
    is_one_of_many = from_path & is_optimal & has_room & has_no_slope & ~strictly
    fails_without_bounds = (source == DIAGNOSIS) & (
        (own.status == Status.NOT_CONVEX) | (own.status == Status.INACCURATE) & ~convex
    )
    fails_without_bounds |= _omits_bounds(source) & (own.status == Status.INFEASIBLE)
    from_a_run = from_path | (source == PHASE_ONE)
    stands = is_unique | is_one_of_many | fails_without_bounds
    status = first_that_holds(
        (stands, own.status),
        (from_a_run & (ending == PROVED_INFEASIBLE), Status.INFEASIBLE.code),
        (from_path & (ending == PROVED_UNBOUNDED), Status.SINGULAR.code),
        (from_a_run & (ending == LIMIT), Status.ITERATION_LIMIT.code),
        otherwise=Status.INACCURATE.code,
    )
    # A small residual on the wrong active set says nothing about the program.
    describes_it = is_optimal | ~own.has_minimiser & (found.solves > 0)
    return own._replace(
        status=status,
        slot=jnp.where(stands, own.slot, -1),
        residual=jnp.where(describes_it, own.residual, NO_RESIDUAL),
        final=stands | (status != Status.INACCURATE) | (source == PHASE_ONE),
        has_minimiser=is_optimal,
    )


def is_cost_to_blame(fault: Index, ending: Index, of_equalities: Verdict) -> Flag:
    """Whether `NOT_CONVEX` or `SINGULAR` still holds after phase one, whose run had this ending.

    `NOT_CONVEX` holds unless the problem is proved infeasible. An unbounded cost, which is reported
    as `SINGULAR`, needs a feasible point.
    """
    infeasible = (ending == PROVED_INFEASIBLE) | (of_equalities.status == Status.INFEASIBLE)
    feasible = (ending == CONVERGED) & of_equalities.has_minimiser
    return feasible | (fault == Status.NOT_CONVEX) & ~infeasible


def _with_unit_cost(program: QP) -> QP:
    stages = program.system.stages
    unit_cost = np.eye(*stages.columns.shape[1:], dtype=program.b.dtype)[None]
    columns = jnp.where(stages.is_primal[None, :, None], unit_cost, stages.columns)
    system = dataclasses.replace(program.system, stages=Stage(columns, stages.n))
    scaled = program.scaled._replace(system=system)
    tail = program.tail and program.tail._replace(start=jnp.int32(system.plan.slots))
    return program._replace(scaled=scaled, curvature=jnp.ones_like(program.curvature), tail=tail)


def _follow_path(
    program: QP, options: SolverOptions, start: ColdStart, max_iter: Index, was: ActiveSetSearch
) -> MehrotraState:
    """Continue the interior-point run, or restart it if its linear solver or its cost changes."""
    schedule, phase_one = was.schedule, was.schedule.phase_one_due
    anew = phase_one | (schedule.level == 0)
    path = select(anew, MehrotraState.at(start.point, was.path.iterations), was.path)
    goal = GapTarget(
        level=jnp.where(phase_one, 1, schedule.level),  # Level 0 may stop before it is feasible.
        max_iter=max_iter - was.revisions,
        strictly_convex=was.strictly_convex | phase_one,
        regularised=(schedule.round > 0) & ~phase_one if options.rescue else None,
    )
    return ip.run(program, path, goal)


def _task(
    options: SolverOptions,
    source: Index,
    path: MehrotraState,
    schedule: SearchSchedule,
    iterations_left: Index,
) -> PolishTask:
    path_points_to_one = (path.ending == CONVERGED) | (path.ending == STALLED)
    has_candidate = (source != PATH) | path_points_to_one
    # A guessed set is often infeasible, and proving that would waste the rescue's other weights.
    last_solver = jnp.where(source == GUESS, FIRST_RESCUE, LAST_RESCUE)
    return PolishTask(
        CheckRequest(options.tol, needed=has_candidate, last_solver=last_solver),
        max_revisions=jnp.where(
            _omits_bounds(source), 0, jnp.minimum(_MOST_REVISIONS, iterations_left)
        ),
        centre=path.point,
        with_barrier=(source == PATH) & (path.ending == CONVERGED),
        follows_infeasible=schedule.diagnosed & (schedule.level > 0),
    )


def _step(
    program: QP,
    options: SolverOptions,
    start: ColdStart,
    guess: Candidate,
    max_iter: Index,
    was: ActiveSetSearch,
) -> ActiveSetSearch:
    bounds, source = program.inequalities, was.schedule.source
    posed = select(source == PHASE_ONE, _with_unit_cost(program), program)

    # Find a candidate.
    needs_run = (source == PATH) | (source == PHASE_ONE)
    path = when(needs_run, lambda: _follow_path(posed, options, start, max_iter, was), was.path)
    from_path = Candidate(*ip.activity(bounds, path.point, path.predicted))
    candidate = select(source == PATH, from_path, guess)
    candidate = candidate._replace(activity=admissible(bounds, candidate.activity))
    candidate = jax.tree.map(lambda part: jnp.where(_omits_bounds(source), 0, part), candidate)

    # Polish it, and judge the result.
    task = _task(options, source, path, was.schedule, max_iter - path.iterations - was.revisions)
    found = polish(posed, options, task, candidate, was.polished)
    strictly = was.strictly_convex | (source == DIAGNOSIS) & found.verdict.is_solved
    verdict = judge(source, path.ending, candidate.activity, found, start.is_convex, strictly)
    schedule = was.schedule.after(verdict, found.verdict.has_minimiser, path.ending == STALLED)
    done = (verdict.final | schedule.is_exhausted(options.rescue)) & ~schedule.phase_one_due

    # Keep an earlier minimiser over an undecided result, and a fault that phase one has confirmed.
    last_iterate = path.point.unknowns
    outcome = ScaledResult(jnp.where(verdict.has_minimiser, found.review.z, last_iterate), verdict)
    undecided = ~verdict.final | (verdict.status == Status.ITERATION_LIMIT) & (not options.unique)
    had_minimiser = was.answer.outcome.verdict.has_minimiser & ~verdict.has_minimiser & undecided
    fault = was.answer.outcome.verdict.status
    cost_is_to_blame = (source == PHASE_ONE) & is_cost_to_blame(fault, path.ending, found.verdict)
    answer = BestCandidate(found.review.activity, path.point.s, outcome)
    answer = select(had_minimiser | cost_is_to_blame, was.answer, answer)
    revisions = was.revisions + jnp.maximum(found.solves - 1, 0)
    best = was.best
    if best is not None:
        for z in last_iterate, found.review.z:
            best = best.or_better(reached(program, z, options.tol))
    return ActiveSetSearch(schedule, path, found, answer, strictly, revisions, done, best)


def _with_its_point(program: QP, options: SolverOptions, end: ActiveSetSearch) -> ScaledResult:
    """Give a failure the point that it is to return, and that point's residual."""
    outcome = end.answer.outcome
    z, verdict = outcome
    if end.best is not None:
        best = ScaledResult(end.best.z, verdict._replace(residual=end.best.residual))
        return select(verdict.has_minimiser, outcome, best)
    at_limit = verdict.status == Status.ITERATION_LIMIT
    residual = when(at_limit, lambda: reached(program, z, options.tol).residual, verdict.residual)
    return ScaledResult(z, verdict._replace(residual=residual))


def _first_guess(program: QP, start: ColdStart, warm: Candidate | None) -> tuple[Candidate, Flag]:
    """Return the warm start or else the empty set, and whether it is worth a solve."""
    bounds = program.inequalities
    exact = ~jnp.any(bounds.has_barrier)  # With smoothing, only a run can centre the barrier.
    if warm is not None:
        return warm, exact
    empty = jnp.zeros(bounds.constant.shape, np.int32)
    return Candidate(empty, jnp.zeros_like(program.rhs.shared)), exact & start.is_feasible


def search(
    program: QP,
    relaxation: Relaxation,
    options: SolverOptions,
    warm: Candidate | None,
    max_iter: Index,
) -> ActiveSetSearch:
    """Find the active set and solve on it, or find out why there is none."""
    start, no, zero = ip.start(program, relaxation), jnp.array(False), jnp.int32(0)
    guess, has_guess = _first_guess(program, start, warm)
    schedule = SearchSchedule(
        has_guess=has_guess,
        diagnosis_due=~start.is_convex,
        diagnosed=no,
        level=zero,
        round=jnp.int32(~start.is_convex),  # Elimination cannot factor such a cost.
        phase_one_due=no,
    )
    path = MehrotraState.at(start.point, zero)
    verdict = on_data(program.rhs.flaws, start.is_convex, CheckRequest(options.tol))
    polished = unsolved(program, options, _task(options, schedule.source, path, schedule, max_iter))
    answer = BestCandidate(guess.activity, path.point.s, ScaledResult(guess.z, verdict))
    best = reached(program, start.point.unknowns, options.tol) if options.keep_failed else None
    strictly = start.is_strictly_convex
    end = iterate(
        lambda was: _step(program, options, start, guess, max_iter, was),
        ActiveSetSearch(schedule, path, polished, answer, strictly, zero, verdict.final, best),
        lambda now: now.done,
    )
    z, verdict = _with_its_point(program, options, end)
    precedes = (verdict.status == Status.NOT_FINITE) | (verdict.status == Status.INFEASIBLE)
    slot = program.negative_penalty
    concave = verdict._replace(status=Status.NOT_CONVEX.code, slot=slot, has_minimiser=no)
    verdict = select((slot >= 0) & ~precedes, concave, verdict)
    return end._replace(answer=end.answer._replace(outcome=ScaledResult(z, verdict)))
