"""Solving the scaled KKT system, and checking the answer.

An easy problem ends with the first answer of elimination. Otherwise the solvers of `verdict` are
tried in turn. Each one's answer is refined, tested for its conditioning, and judged.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._backend.control import Flag, Index, iterate, select, when
from .._backend.dispatch import first_that_suffices
from .._kkt.system import System, Table, extended_residual, residual
from .._method.substitution import substitute
from . import conditioning, refinement, regularised, verdict
from .best_point import reached
from .check import KKTEquations
from .conditioning import ConditioningTest
from .factorization import Factorization
from .refinement import Refinement
from .regularised import Curvature
from .scaling import RightHandSide
from .superposition import substitute_sharing_work
from .verdict import ELIMINATION, CheckRequest, SolverEvidence, Verdict


class ScaledResult(NamedTuple):
    z: Table
    verdict: Verdict


class _CheckInputs(NamedTuple):
    f: Factorization
    rhs: RightHandSide
    request: CheckRequest
    guess: Table | None

    @property
    def equations(self) -> KKTEquations:
        b = self.rhs.table(self.f.scaled.system.stages.d)
        return KKTEquations(self.f.scaled, b, self.request.tol)

    def passes(self, state: Refinement, solver: Index) -> Flag:
        """Whether a solution can be accepted without the tests in `conditioning`."""
        suspect = self.f.dropped_weak | (solver != ELIMINATION)
        return verdict.passes_untested(state.errors, state.first_error, suspect, self.request)

    def judged(self, was: Verdict, state: Refinement) -> Verdict:
        """Update a verdict with the errors that refinement has measured."""
        passes = self.passes(state, was.solver) & ~was.final
        return verdict.after_refinement(was, state.errors, passes, self.request)


@functools.partial(jax.jit, static_argnames="extended")
def _first_answer(given: _CheckInputs, extended: bool) -> tuple[Refinement, Verdict]:
    f, rhs, request, guess = given
    if guess is None:
        z = substitute_sharing_work(f.factors, rhs)
    else:
        at = f.scaled.system, guess, given.equations.b
        miss = extended_residual(*at).value if extended else residual(*at)
        z = guess + substitute(f.factors, miss)
    first = refinement.from_first_answer(given.equations, z, f.least_pivot)
    return first, given.judged(verdict.on_data(rhs.flaws, f.can_eliminate, request), first)


@jax.jit
def _without_rescue(given: _CheckInputs, first: Refinement, was: Verdict) -> ScaledResult:
    equations = given.equations

    def step(state: Refinement) -> Refinement:
        miss = extended_residual(equations.system, state.z, equations.b)
        change = substitute(given.f.factors, miss.value)
        return refinement.step(equations, state, change, penalised=jnp.array(False))

    start = first._replace(done=was.final | (was.solver != ELIMINATION))
    refined = iterate(step, start, lambda state: state.done)
    return ScaledResult(refined.z, given.judged(was, refined))


def _rescue(given: tuple[System, Table, Index]) -> tuple[Table, Curvature]:
    system, b, solver = given
    return regularised.solve(system, b, verdict.rescue_weight(solver, b.dtype))


def _solve_by(f: Factorization, was: Verdict, b: Table) -> tuple[Table, Curvature]:
    """Solve K z + b = 0 once, by the current solver. Elimination implies positive curvature."""
    z = when(~was.final & (was.solver == ELIMINATION), lambda: substitute(f.factors, b), b)
    direct, given = (z, Curvature.positive()), (f.scaled.system, b, was.solver)
    return when(
        ~was.final & (was.solver > ELIMINATION), lambda: f.plan.call(_rescue, given), direct
    )


def _refine_and_examine(
    given: _CheckInputs, was: Verdict, start: Refinement
) -> tuple[Refinement, ConditioningTest]:
    """Refine, and then test the conditioning. One loop does both, to compile the solver once."""
    f, equations, penalised = given.f, given.equations, was.solver > ELIMINATION

    def step(state: tuple[Refinement, ConditioningTest]) -> tuple[Refinement, ConditioningTest]:
        refined, seen = state
        miss = extended_residual(equations.system, refined.z, equations.b)
        b = jnp.where(refined.done, conditioning.question(seen, miss), miss.value)
        change, curvature = _solve_by(f, was, b)
        reply = conditioning.SolverReply(change, curvature, miss, f.dependent_tol)
        return (
            when(
                ~refined.done,
                lambda: refinement.step(equations, refined, change, penalised),
                refined,
            ),
            when(refined.done, lambda: conditioning.step(equations, seen, reply), seen),
        )

    def done(state: tuple[Refinement, ConditioningTest]) -> Flag:
        refined, seen = state
        return was.final | refined.done & (given.passes(refined, was.solver) | seen.done)

    return iterate(step, (start, conditioning.start(start.z)), done)


@jax.jit
def _keeping_best(given: _CheckInputs, earlier: Table, now: ScaledResult) -> ScaledResult:
    """If the solve has failed, keep the better of the earlier and the new point."""

    def better() -> ScaledResult:
        best = reached(given.equations, earlier).or_better(reached(given.equations, now.z))
        return ScaledResult(best.z, now.verdict._replace(residual=best.residual))

    return when(~now.verdict.has_minimiser, better, now)


@functools.partial(jax.jit, static_argnames="keep_best")
def _with_rescue(
    given: _CheckInputs, first: Refinement, so_far: Verdict, keep_best: bool
) -> ScaledResult:
    def try_next_solver(was: ScaledResult) -> ScaledResult:
        guess = jnp.zeros_like(first.z) if given.guess is None else given.guess
        start = select(was.verdict.solver == ELIMINATION, first, refinement.from_guess(guess))
        refined, seen = _refine_and_examine(given, was.verdict, start)
        sensitivity = seen.response / refined.errors.trajectory
        found = SolverEvidence(
            refined.errors, refined.first_error, sensitivity, seen.dependence, seen.curvature
        )
        now = given.judged(was.verdict, refined)
        now = select(now.final, now, verdict.judge(now, found, given.request))
        keeps_minimiser = was.verdict.has_minimiser & ~now.is_solved
        outcome = ScaledResult(jnp.where(keeps_minimiser, was.z, refined.z), now)
        return _keeping_best(given, was.z, outcome) if keep_best else outcome

    return iterate(try_next_solver, ScaledResult(first.z, so_far), lambda now: now.verdict.final)


def solve_checked(
    f: Factorization,
    rhs: RightHandSide,
    request: CheckRequest,
    rescue: bool,
    guess: Table | None = None,
    keep_best: bool = False,
    extended: bool = True,
) -> ScaledResult:
    """Solve K z + b = 0. Unknowns that the equations do not determine stay near the `guess`.

    Without `rescue`, only elimination and its refinement are compiled. With `keep_best`, a failure
    leaves the best point of any solver, and not the last. Unless `extended`, the residual of the
    guess is in working precision, which is faster, and as accurate as a solve without a guess.
    """
    given = _CheckInputs(f, rhs, request, guess)
    first, so_far = _first_answer(given, extended)
    # Each program includes the work of those before it, so only one result is used.
    programs: list = [
        lambda *_: ScaledResult(first.z, so_far),
        _without_rescue,
        *[functools.partial(_with_rescue, keep_best=keep_best)] * rescue,
    ]
    end = first_that_suffices(programs, lambda end: bool(end.verdict.final), given, first, so_far)
    return _keeping_best(given, first.z, end) if keep_best else end
