"""A whole solve with bounds: from a problem to its checked solution and active set."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._accuracy.answer import Options, Report, Solved, as_solution, assemble, report
from .._accuracy.factorization import Factorization
from .._backend.control import Flag, Index
from .._backend.dispatch import first_that_suffices, in_parts
from .._backend.float_bits import scale, unscale
from .._backend.plan import Plan
from .._backend.platforms import with_variant
from .._backend.products import dot
from .._model.active_set import INACTIVE, ActiveSet, from_multipliers, terms_of
from .._model.assembly import Data, Matrices, Sizes, as_data
from .._model.bounds import Limits
from .._model.lagrangian import Variables, bound_cost, bounded_values, required_layout
from .._model.method_choice import Plans
from .._model.problem import Problem, has_exact_start, limits_of
from .._model.solution import Multipliers, Solution
from .._model.status import Status
from .._model.tolerances import Real, precision
from .._model.zero_rows import with_cleared_bounds
from .polish import Candidate
from .program import Rows, prepare
from .search import search


class Controls(NamedTuple):
    """The arguments of `solve` that only bounds use."""

    max_iter: Index
    smoothing: Real | None
    warm_start: Multipliers | None


@jax.jit
def start_violates_a_row(problem: Problem, tol: Real) -> Flag:
    """Whether a given x0 misses a hard general bound of stage 0 that no control takes part in."""
    if (
        problem.G_x is None
        or problem.x0 is None
        or not has_exact_start(problem)
        or not problem.horizon
    ):
        return jnp.array(False)
    layout, m = required_layout(problem), problem.B.shape[-1]
    G, limits = Rows.of(problem, layout).G[1], limits_of(problem, layout)
    lower, upper, linear, _ = jax.tree.map(lambda table: table[1, layout.box :], limits)
    x0 = problem.x0
    if problem.stage_sizes is not None:
        x0 = jnp.where(np.arange(len(x0)) < problem.stage_sizes.n[0], x0, 0)
    value, terms = dot(G[:, m:], x0), dot(jnp.abs(G[:, m:]), jnp.abs(x0))
    misses = jnp.maximum(value - upper, lower - value) > 2 * tol * terms
    fixed = jnp.all(G[:, :m] == 0, 1) & jnp.any(G[:, m:] != 0, 1)
    return jnp.any(misses & fixed & (linear is None or linear == np.inf))


class _Arranged(NamedTuple):
    """A problem as tables, in its own units."""

    matrices: Matrices
    data: Data
    rows: Rows
    limits: Limits
    warm: Candidate | None
    bad_start: Flag


@jax.jit
def _arrange(problem: Problem, plan: Plan, warm: Multipliers | None, tol: Real) -> _Arranged:
    layout, sizes, candidate = required_layout(problem), Sizes.of(problem), None
    limits = limits_of(with_cleared_bounds(problem), layout)
    if warm is not None:
        x = jnp.zeros_like(problem.A, shape=(sizes.N + 1, sizes.n))
        u = jnp.zeros_like(problem.A, shape=(sizes.N, sizes.m))
        table, start = as_data(Variables(x, u, warm), sizes, plan)
        z = table.at[0, sizes.d : sizes.d + sizes.n].set(start)
        candidate = Candidate(from_multipliers(z[:, sizes.width :], limits.linear), z)
    rows, bad_start = Rows.of(problem, layout), start_violates_a_row(problem, tol)
    matrices, data = assemble(problem, plan)
    return _Arranged(matrices, data, rows, limits, candidate, bad_start)


class _Found(NamedTuple):
    report: Report
    active: ActiveSet
    iterations: Index


@jax.jit
def _solve(inputs: tuple[_Arranged, Options, Controls]) -> tuple[Factorization, _Found]:
    (matrices, data, rows, limits, warm, bad_start), options, controls = inputs
    program = prepare(matrices, options.tolerances, data, rows, limits, controls.smoothing)
    bounds, rhs, D = program.inequalities, program.rhs, program.scaled.D
    slot = jnp.maximum(rhs.flaws.contradictory, jnp.where(bad_start, 1, np.int32(-1)))
    program = program._replace(rhs=rhs._replace(flaws=rhs.flaws._replace(contradictory=slot)))
    if warm is not None:
        z = scale(warm.z, -D - rhs.beta)
        warm = warm._replace(z=jnp.where(jnp.abs(z) < precision(z.dtype).huge ** 2, z, 0))

    end = search(program, options, warm, controls.max_iter)
    found = report(program.scaled, rhs, end.answer.outcome, options.unique)
    ok, distances = found.status == Status.SOLVED, None
    if bounds.smoothing is not None:
        units = jnp.stack([rhs.beta - D[:, program.b.shape[1] :]] * 2)
        distances = jnp.where(bounds.bound < bounds.far, unscale(end.answer.slacks, units), np.inf)
        distances = jnp.where(ok & bounds.has_barrier, distances, 0)
    active = ActiveSet(jnp.where(ok, end.answer.activity, INACTIVE), controls.smoothing, distances)
    return end.polished.factorization, _Found(found, active, end.iterations)


@jax.jit
def _present(problem: Problem, found: _Found, options: Options) -> Solution:
    """Put the controls and states exactly on the bounds that are active, and inside the others."""
    sizes, layout = Sizes.of(problem), required_layout(problem)
    s, limits = as_solution(found.report, sizes, options), limits_of(problem, layout)
    values, terms = bounded_values(problem, s.x, s.u), terms_of(found.active.activity, limits)
    hard = s.ok if limits.linear is None else s.ok & (limits.linear == np.inf)
    inside = jnp.where(hard, jnp.clip(values, limits.lower, limits.upper), values)
    exact = layout.groups(jnp.where(terms.is_row, terms.target, inside), sizes.N)
    real_u, real_x = (
        (True, True) if problem.stage_sizes is None else problem.stage_sizes.masks(sizes.m, sizes.n)
    )
    return dataclasses.replace(
        s,
        x=s.x if layout.x is None else jnp.where(real_x, exact["x_bounds"], s.x),
        u=s.u if layout.u is None else jnp.where(real_u, exact["u_bounds"], s.u),
        objective=s.objective + bound_cost(problem, found.active, values),
        _iterations=found.iterations,
    )


@in_parts
def solve_bounded(problem: Problem, plans: Plans, options: Options, controls: Controls) -> Solved:
    """Solve a problem with bounds. The multipliers are those of the bounds that are active."""

    def solve(plan: Plan) -> tuple[Factorization, _Found]:
        given = _arrange(problem, plan, controls.warm_start, options.tol)

        def program(rescue: bool) -> Callable[[_Arranged], tuple[Factorization, _Found]]:
            own = dataclasses.replace(options, rescue=rescue), controls._replace(warm_start=None)
            return lambda given: plan.call(_solve, (given, *own))

        return first_that_suffices(
            [program(False), *[program(True)] * options.rescue], _is_decided, given
        )

    f, found = with_variant(solve, plans)
    solution, end = _present(problem, found, options), found.report
    return Solved(solution, f, options, end.solver, end.is_unique, found.active)


def _is_decided(result: tuple[Factorization, _Found]) -> bool:
    """Whether a solve without the rescue has come to the same end as one with it would."""
    found = result[1].report
    return bool(found.is_unique) or int(found.status) in (Status.NOT_FINITE, Status.INFEASIBLE)
