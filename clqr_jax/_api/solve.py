"""The solver's entry point."""

from typing import Literal

import jax
from jax import lax

from .._accuracy.answer import Options, Solved, solve_problem
from .._accuracy.factorization import Factorization
from .._backend.control import is_traced, runs_at_once
from .._backend.sharding import partitioned_by_compiler, vary_together
from .._derivatives.implicit import with_cotangents, with_tangents
from .._model.assembly import of_one_dtype
from .._model.planning import Method, choose_plan
from .._model.problem import Problem, check_single
from .._model.solution import Solution
from .._model.status import raise_on_failure
from .._model.tolerances import RankTolerances, Tolerance, acceptance
from .factor import unwrap

Autodiff = Literal["reverse", "forward"]


def solve(
    problem: Problem,
    method: Method = "auto",
    autodiff: Autodiff = "reverse",
    throw: bool = True,
    *,
    rank_tol: Tolerance | None = None,
    tol: Tolerance | None = None,
    factorization: Factorization | None = None,
    rescue: bool = True,
) -> Solution:
    """Solve a constrained LQR problem, and check the answer against its KKT equations.

    Args:
        problem: One problem. Use `jax.vmap` for a batch.
        method: "sequential" sweeps the horizon; "parallel" uses associative scans of
            logarithmic depth; "auto" is sequential on a CPU, and parallel for long horizons
            on an accelerator.
        autodiff: "reverse" supports `grad`, `jacrev` and `hessian`; "forward" supports `jvp`
            and `jacfwd` as well.
        throw: Whether a failure raises. If not, a failed solve has zero values and zero
            derivatives, and `status` says why.
        rank_tol: The relative length below which a row counts as dependent on others.
        tol: The backward error up to which an answer is accepted.
        factorization: The result of `factor` for a problem with the same matrices. It has
            already fixed `method` and `rank_tol`.
        rescue: False leaves the rarely needed work out of the compiled program. A problem that
            needs it is then `INACCURATE`, whatever the cause.
    """
    check_single(problem)
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f"autodiff must be 'reverse' or 'forward', got {autodiff!r}.")
    problem = of_one_dtype(problem)
    traced, dtype = is_traced(problem), problem.A.dtype
    fixed = lax.stop_gradient(problem) if traced else problem
    plan, basis = choose_plan(fixed, method), RankTolerances.read(rank_tol, dtype)
    if factorization is not None:
        basis = unwrap(factorization, problem)
        plan = basis.plan
    solved = solve_problem(
        fixed, plan, basis, Options(acceptance(tol, dtype), () if rescue else None)
    )
    solution = solved.solution
    if traced:
        attach = _with_derivatives if runs_at_once(solution) else _staged_with_derivatives
        solution = attach(problem, solved, autodiff, throw)
    return raise_on_failure(solution, solution.status, solution.failed_stage) if throw else solution


def _with_derivatives(
    problem: Problem, solved: Solved, autodiff: Autodiff, throw: bool
) -> Solution:
    differentiable = with_cotangents if autodiff == "reverse" else with_tangents
    (x, u, multipliers), objective = differentiable(throw, *vary_together((problem, solved)))
    s = solved.solution
    return Solution(x, u, objective, multipliers, s.status, s.residual, s.failed_stage)


_staged_with_derivatives = jax.jit(
    partitioned_by_compiler(_with_derivatives), static_argnums=(2, 3)
)
