"""A whole nonlinear solve: from a problem and a guess to its checked solution and active set."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._accuracy.answer import Options, Solved
from .._accuracy.factorization import Factorization
from .._accuracy.verdict import NO_RESIDUAL
from .._backend.control import Index, member_by_member, select
from .._backend.dispatch import as_one_program
from .._backend.float_bits import largest
from .._backend.model_programs import per_model
from .._backend.plan import Plan, static_field
from .._backend.platforms import with_variant
from .._inequalities.bounded_solve import onto_bounds
from .._model.active_set import ActiveSet
from .._model.functions import Functions
from .._model.kkt import stage_of
from .._model.lagrangian import bound_cost, bounded_values
from .._model.lifting import lift
from .._model.method_choice import Plans
from .._model.problem import Problem, layout_of
from .._model.solution import Solution
from .._model.status import Status
from .._model.tolerances import Real
from .local_step import Iterate, Setting
from .program import Program
from .search import Search, last_iterate, search
from .start import Guess, start


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Task:
    """A problem, and the arguments of `solve` that say how to iterate."""

    frame: Problem
    functions: Functions
    smoothing: Real | None
    guess: Guess
    max_iter: Index
    has_guess: bool = static_field()  # whether the caller gave one
    exact: bool = static_field()  # whether the Hessian is the Lagrangian's, or the cost's alone
    verbose: bool = static_field()


class _Found(NamedTuple):
    solution: Solution
    solver: Index
    active: ActiveSet | None


def _present(setting: Setting, program: Program, end: Search) -> _Found:
    """A failure leaves the last iterate, where derivatives can safely evaluate the functions."""
    found, ok = end.found.last, end.status == Status.SOLVED
    has_stepped = (end.found.steps > 0) & ~end.found.has_failed
    last = select(has_stepped, found.following, last_iterate(program, end.path))
    z, activity = select(ok, Iterate(found.z, found.active.activity), last)
    x, u = onto_bounds(setting.frame, z.x, z.u, jnp.zeros_like(activity), jnp.array(True))
    stages, terminal = setting.functions.values(x, u)
    objective, active = jnp.sum(stages.cost) + terminal.cost, None
    if layout_of(setting.frame) is not None:
        active = jax.tree.map(lambda part: jnp.where(ok, part, 0), found.active)
        values = bounded_values(setting.frame, x, u, setting.functions)
        objective += bound_cost(setting.frame, active._replace(activity=activity), values)
    residual = jnp.maximum(found.errors.violation, found.errors.stationarity)
    solution = Solution(
        x,
        u,
        objective,
        z.multipliers,
        end.status,
        residual=jnp.where(ok, residual, NO_RESIDUAL),
        failed_stage=jnp.where(end.slot < 0, -1, stage_of(end.slot) + len(u) - program.sizes.N),
        _iterations=end.path.iterations,
    )
    return _Found(solution, found.verdict.solver, active)


def _solve(given: tuple[Task, Plan, Options]) -> tuple[Factorization, _Found]:
    task, plan, options = given
    functions = task.functions.in_loops() if plan.looped else task.functions
    own_plan = dataclasses.replace(plan, slots=task.frame.horizon + 2)
    unscaled = Program.of(task.frame, functions, own_plan, task.smoothing, task.exact)
    first = start(unscaled, task.guess, estimate=task.has_guess)
    frame, units = task.frame, first.program.units.w
    if frame.x0 is None:  # The further controls of the first stage are its state.
        frame, units = lift(frame).problem, jnp.concatenate([units[first.program.sizes.m :], units])
    setting = Setting(frame, functions, task.smoothing, plan, options, units)
    end = search(setting, first, task.max_iter, task.verbose)
    return end.found.last.factorization, _present(setting, first.program, end)


@per_model(as_one_program)
def solve_nonlinear(task: Task, plans: Plans, options: Options) -> Solved:
    """Solve a problem. With a free start, the plans and the answer are the lifted problem's."""
    x, u, _ = task.guess.z
    task.functions.check_derivatives(x[0], jnp.zeros_like(u, shape=u.shape[1:]))

    def solve(plan: Plan) -> tuple[Factorization, _Found]:
        return (member_by_member(_solve) if plan.looped else _solve)((task, plan, options))

    f, (solution, solver, active) = with_variant(solve, plans)
    return Solved(solution, f, options, solver, solution.ok, active)


@jax.jit
def without_failed_values(s: Solution) -> Solution:
    """Clear the last iterate of a failure, unless that is the iteration limit."""
    values = s.x, s.u, s.objective, s.multipliers
    is_finite = jnp.isfinite(largest(*jax.lax.stop_gradient(jax.tree.leaves(values))))
    is_kept = s.ok | (s.status == Status.ITERATION_LIMIT) & is_finite
    x, u, objective, y = jax.tree.map(lambda a: jnp.where(is_kept, a, 0), values)
    return dataclasses.replace(s, x=x, u=u, objective=objective, multipliers=y)
