"""A whole solve with bounds: from a problem to its checked solution and active set."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._accuracy.answer import Options, Report, Solved, assemble, report
from .._accuracy.factorization import Factorization
from .._accuracy.safeguard import Outcome
from .._backend.control import Scalar, select, stepwise
from .._backend.float_bits import scale, unscale
from .._backend.plan import Plan
from .._backend.platforms import with_variant
from .._model.assembly import Data, Matrices, Sizes, as_data, as_variables
from .._model.bounds import Limits
from .._model.kkt import Table
from .._model.lagrangian import (
    FREE,
    HELD,
    ActiveSet,
    Variables,
    bound_cost,
    bounded_values,
    required_layout,
)
from .._model.method_choice import Plans
from .._model.problem import Problem, limits_of
from .._model.solution import Multipliers, Solution
from .._model.status import Status
from .._model.tolerances import precision
from .active_set import from_multipliers
from .program import Program, Rows, prepare
from .search import Search, Settings, Tally, Trial, search


class _Given(NamedTuple):
    matrices: Matrices
    data: Data
    rows: Rows
    limits: Limits
    smoothing: Float[Array, ""] | None
    warm: Trial | None  # in the problem's own units


@jax.jit
def _arrange(problem: Problem, plan: Plan, smoothing: Scalar, warm: Multipliers | None) -> _Given:
    layout, sizes, trial = required_layout(problem), Sizes.of(problem), None
    limits = limits_of(problem, layout)
    if warm is not None:
        x, u = (
            jnp.zeros_like(problem.A, shape=shape)
            for shape in ((sizes.N + 1, sizes.n), (sizes.N, sizes.m))
        )
        table, start = as_data(Variables(x, u, warm), sizes, plan)
        z = table.at[0, sizes.d : sizes.d + sizes.n].set(start)
        trial = Trial(from_multipliers(z[:, sizes.width :], limits.linear), z)
    matrices, data = assemble(problem, plan)
    return _Given(matrices, data, Rows.of(problem, layout), limits, smoothing, trial)


def _prepare(given: _Given, settings: Settings) -> tuple[Program, Trial | None]:
    matrices, data, rows, limits, smoothing, warm = given
    program = prepare(matrices, settings.tolerances, data, rows, limits, smoothing)
    if warm is None:
        return program, None
    z = scale(warm.z, -program.scaled.D - program.parts.beta)
    return program, warm._replace(z=jnp.where(jnp.abs(z) < precision(z.dtype).huge ** 2, z, 0))


def _finish(program: Program, found: Search) -> tuple[Report, ActiveSet, Scalar, Scalar]:
    tally, point, (code, z) = Tally(*found.tally), found.path.point, found.trial
    beta, width = program.parts.beta, program.table.shape[1]
    bad_penalty = (
        (program.concave >= 0)
        & (tally.status != Status.NOT_FINITE)
        & (tally.status != Status.INFEASIBLE)
    )
    status, slot = select(
        bad_penalty, (Status.NOT_CONVEX, program.concave), (tally.status, tally.slot)
    )
    last: Table = jnp.hstack([point.z, point.forces[0, 0] - point.forces[0, 1]])
    outcome = Outcome(
        jnp.where(status == Status.SOLVED, z, last), status, slot, tally.residual, tally.solver
    )
    solved, distances = status == Status.SOLVED, None
    if program.smoothing is not None:
        near = program.bound < precision(z.dtype).eps ** -2
        units = jnp.stack([beta - program.scaled.D[:, width:]] * 2)
        distances = jnp.where(near, unscale(point.slacks[0], units), np.inf)
        distances = jnp.where(solved & program.barred, distances, 0)
    active = ActiveSet(jnp.where(solved, code, FREE), None, distances)
    iterations = found.path.iterations + tally.revisions
    return report(program.scaled, program.table, beta, outcome), active, iterations, tally.solver


def _solve(inputs: tuple[_Given, Settings]) -> tuple[tuple[Factorization | None, tuple], None]:
    given, settings = inputs
    compiled = given.matrices.plan.compiled
    program, warm = compiled(_prepare)(given, settings)
    found = search(program, warm, settings)
    finished = compiled(_finish)(program, found._replace(factorization=None))
    return (found.factorization, finished), None


@jax.jit
def _present(problem: Problem, found: Report, active: ActiveSet, iterations: Scalar) -> Solution:
    """Put the controls and states exactly on the bounds that hold, and inside the others."""
    sizes, layout, ok = Sizes.of(problem), required_layout(problem), found.status == Status.SOLVED
    x, u, y = as_variables(found.z, sizes)
    limits, values = limits_of(problem, layout), bounded_values(problem, x, u)
    hard = ok if limits.linear is None else ok & (limits.linear == np.inf)
    exact = jnp.where(hard, jnp.clip(values, limits.lower, limits.upper), values)
    bound = jnp.where(active.code > 0, limits.upper, limits.lower)
    exact_groups = layout.groups(jnp.where(jnp.abs(active.code) == HELD, bound, exact), sizes.N)
    real_u, real_x = (
        (True, True) if problem.stage_sizes is None else problem.stage_sizes.masks(sizes.m, sizes.n)
    )
    u = u if layout.u is None else jnp.where(real_u, exact_groups["u_bounds"], u)
    x = x if layout.x is None else jnp.where(real_x, exact_groups["x_bounds"], x)
    objective = found.objective + bound_cost(problem, active, values)
    return Solution(x, u, objective, y, *found[2:], iterations)


@stepwise
def solve_bounded(
    problem: Problem, plans: Plans, settings: Settings, smoothing: Scalar, warm: Multipliers | None
) -> Solved:
    """Solve a problem with bounds. The multipliers are those of the bounds that are held."""

    def solve(plan: Plan) -> tuple[Factorization | None, tuple]:
        return plan.unbatched(_solve, (_arrange(problem, plan, smoothing, warm), settings))[0]

    f, (found, active, iterations, solver) = with_variant(solve, plans)
    active = active._replace(smoothing=smoothing)
    solution = _present(problem, found, active, iterations)
    return Solved(solution, f, Options(settings.tol, settings.rescue), solver, active)
