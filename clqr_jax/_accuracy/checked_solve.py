"""A solve of the scaled KKT system that can be trusted.

Solvers are tried in turn: elimination, and then the rescue, which penalises the rows, at several
weights. Each one's answer is refined, examined and judged. An easy problem ends with the first
answer of the first.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._backend.control import Flag, Index, iterate, select, when
from .._backend.dispatch import short_program_first
from .._backend.float_bits import largest
from .._method.substitution import substitute
from .._model.kkt import System, Table, extended_residual
from . import refinement, regularised, verdict
from .check import Equations
from .conditioning import find_dependence, rounding_noise
from .factorization import Factorization
from .refinement import Refinement, refine
from .regularised import Curvature
from .scaling import RightHandSide
from .superposition import substitute_sharing_work
from .verdict import ELIMINATION, Evidence, Request, Verdict


_NONE = np.int32(-1)  # in place of a solver


class Outcome(NamedTuple):
    """The scaled unknowns, and the verdict on them."""

    z: Table
    verdict: Verdict


def _rescue(given: tuple[System, Table, Index]) -> tuple[Table, Curvature]:
    system, b, solver = given
    return regularised.solve(system, b, verdict.rescue_weight(solver, b.dtype))


@jax.jit
def _solve_by(f: Factorization, solver: Index, b: Table) -> tuple[Table, Curvature]:
    """Solve K z + b = 0 roughly, by one of the solvers. Elimination ran only on a convex cost."""
    z = when(solver == ELIMINATION, lambda: substitute(f.factors, b), b)
    direct, given = (z, Curvature(jnp.int32(-1), jnp.int32(-1))), (f.scaled.system, b, solver)
    return when(solver > ELIMINATION, lambda: f.plan.call(_rescue, given), direct)


def _examine(f: Factorization, equations: Equations, solver: Index, refined: Refinement) -> Evidence:
    residual = extended_residual(equations.system, refined.z, equations.b)
    noise = rounding_noise(residual.terms)
    response, curvature = _solve_by(f, solver, noise)
    sensitivity = largest(response[:, : equations.system.stages.d]) / refined.errors.trajectory
    residual = residual._replace(value=residual.value + noise)
    dependence = find_dependence(
        equations, lambda b: _solve_by(f, solver, b)[0], residual, f.dependent_tol
    )
    return Evidence(refined.errors, refined.first_error, sensitivity, dependence, curvature)


def _solve(
    rescue: bool, f: Factorization, rhs: RightHandSide, request: Request, guess: Table | None
) -> Outcome:
    equations = Equations(f.scaled, rhs.table(f.scaled.system.stages.d), request.tol)
    if guess is None:
        z, guess = substitute_sharing_work(f.factors, rhs), jnp.zeros_like(equations.b)
    else:
        z = guess + substitute(f.factors, extended_residual(equations.system, guess, equations.b)[0])
    first = refinement.from_first_answer(equations, z, f.least_pivot)

    def attempt(was: Outcome) -> Outcome:
        """Try the next solver. A member of a batch that is done already takes none."""
        solver = jnp.where(was.verdict.final, _NONE, was.verdict.solver)
        eliminates = solver == ELIMINATION

        def passes(state: Refinement) -> Flag:
            untested = verdict.passes_untested(state.errors, state.first_error, f.dropped_weak, request)
            return eliminates & untested

        def solve(b: Table) -> Table:
            return _solve_by(f, solver, b)[0] if rescue else substitute(f.factors, b)

        start = select(eliminates, first, refinement.from_guess(guess)) if rescue else first
        start = start._replace(done=passes(first) | ~(eliminates | rescue & (solver != _NONE)))
        refined = refine(equations, solve, start, penalised=~eliminates)
        now = verdict.after_refinement(was.verdict, refined.errors, passes(refined), request)
        if rescue:
            now = when(~now.final, lambda: verdict.judge(now, _examine(f, equations, solver, refined), request), now)
        keeps_minimiser = was.verdict.has_minimiser & ~now.is_solved
        return Outcome(jnp.where(keeps_minimiser, was.z, refined.z), now)

    start = Outcome(z, verdict.on_data(rhs.flaws, f.is_convex, request))
    return iterate(attempt, start, lambda now: now.verdict.final) if rescue else attempt(start)


_without_rescue, _with_rescue = (jax.jit(functools.partial(_solve, on)) for on in (False, True))


def solve_checked(
    f: Factorization, rhs: RightHandSide, request: Request, rescue: bool, guess: Table | None = None
) -> Outcome:
    """Solve K z + b = 0. What the equations leave open stays near the `guess`.

    Without `rescue`, only elimination and its refinement are compiled.
    """
    whole = _with_rescue if rescue else _without_rescue
    return short_program_first(
        _without_rescue, whole, lambda end: bool(end.verdict.final), f, rhs, request, guess
    )
