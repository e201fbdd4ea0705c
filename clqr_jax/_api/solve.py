"""The solver's entry point."""

import dataclasses
import numbers
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from .._accuracy.answer import Options, solve_problem
from .._accuracy.factorization import Factorization
from .._backend.dispatch import is_traced
from .._backend.platforms import warn_of_fast_math
from .._backend.sharding import partitioned_by_compiler
from .._derivatives.implicit import Inputs, differentiable_answer
from .._inequalities.bounded_solve import Controls, solve_bounded
from .._inequalities.start_row import blame_start
from .._model.assembly import of_one_dtype
from .._model.lagrangian import Variables
from .._model.lifting import Lifting, lift, needs_lifting
from .._model.method_choice import Method, choose_plan
from .._model.problem import (
    Problem,
    check_single,
    has_exact_start,
    layout_of,
    refuse,
)
from .._model.solution import Multipliers, Solution
from .._model.status import raise_on_failure
from .._model.tolerances import RankTolerances, Tolerance, acceptance
from .factor import unwrap
from .kkt_residual import read_solution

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
    warm_start: Solution | None = None,
    max_iter: int | Array = 200,
    smoothing: float | Float[Array, ""] = 0.0,
    unique: bool = True,
) -> Solution:
    """Solve a constrained LQR problem, and check the answer against its KKT equations.

    Args:
        problem: One problem. Use `jax.vmap` for a batch.
        method: "sequential" sweeps the horizon; "parallel" uses associative scans of
            logarithmic depth; "auto" is sequential on a CPU, and parallel for long horizons
            on an accelerator.
        autodiff: "reverse" supports `grad`, `jacrev` and `hessian`; "forward" supports `jvp`
            and `jacfwd` as well.
        throw: Whether a failure raises. If not, a failed solve has finite values and zero
            derivatives, and `status` says why.
        rank_tol: The relative length below which a row counts as dependent on others.
        tol: The backward error up to which an answer is accepted.
        factorization: The result of `factor` for a problem with the same matrices. It has
            already fixed `method` and `rank_tol`.
        rescue: False leaves the rarely needed work out of the compiled program. A problem that
            needs it is then `INACCURATE`, even if the rescue would name another cause.
        warm_start: An earlier solution, such as `solution.shifted()`, whose active bounds are
            tried first. It never changes the answer.
        max_iter: The most iterations to spend on finding the active bounds.
        smoothing: If κ > 0, each finite side of a hard bound is replaced by the cost
            `-κ log(distance to it)`, in values and in derivatives.
        unique: False accepts any minimiser where there are many. `Solution.unique` then tells
            whether it is the only one; if not, only the objective has a derivative.
    """
    check_single(problem)
    warn_of_fast_math()
    if autodiff not in ("reverse", "forward"):
        raise ValueError(f"autodiff must be 'reverse' or 'forward', got {autodiff!r}.")
    stated = problem = of_one_dtype(problem)
    dtype, lifting = problem.A.dtype, Lifting.of(problem) if needs_lifting(problem) else None
    limit, kappa = _read_max_iter(max_iter), _read_smoothing(smoothing, dtype)
    warm = (
        None if warm_start is None else read_solution(problem, warm_start, "warm_start").multipliers
    )
    if lifting is not None:
        problem, indefinite = lift(problem)
    bounded = layout_of(problem) is not None
    inputs = Inputs(problem, kappa if bounded else None)
    fixed, kappa = lax.stop_gradient(inputs) if is_traced(inputs) else inputs

    plan, tolerances = choose_plan(fixed, method), RankTolerances.read(rank_tol, dtype)
    options = Options(tolerances, acceptance(tol, dtype, bounded), bool(rescue), bool(unique))
    if factorization is not None:
        refuse(problem, "A factorization", "bounds")
        solved = solve_problem(fixed, unwrap(factorization, fixed), options)
    elif bounded:
        controls = Controls(limit, kappa, _lift_warm_start(warm, lifting))
        solved = solve_bounded(fixed, plan, options, controls)
    else:
        solved = solve_problem(fixed, plan, options)

    z, objective = differentiable_answer(inputs, solved, autodiff == "reverse", throw)
    status, stage = solved.solution.status, solved.solution.failed_stage
    if lifting is not None:
        z, status, stage = _lower(lifting, stated, indefinite, z, status, stage)
    cause = stage
    if fixed.G_x is not None and has_exact_start(stated) and stated.horizon:
        status, stage, cause = blame_start(fixed, options.tol, status, stage)
    solution = dataclasses.replace(
        solved.solution, x=z.x, u=z.u, objective=objective, multipliers=z.multipliers,
        status=status, failed_stage=stage, _smoothed=kappa is not None,
    )  # fmt: skip
    return raise_on_failure(solution, status, cause) if throw else solution


def _read_max_iter(max_iter: Any) -> Any:
    if isinstance(max_iter, jax.core.Tracer) and jnp.issubdtype(max_iter.dtype, jnp.integer):
        return max_iter.astype(np.int32)
    if (
        is_traced(max_iter)
        or np.ndim(max_iter)
        or np.asarray(max_iter).dtype.kind not in "iu"
        or max_iter < 0
    ):
        raise ValueError(f"max_iter must be an integer of at least 0, got {max_iter!r}.")
    return np.int32(min(int(max_iter), 2**30))


def _read_smoothing(smoothing: Any, dtype: np.dtype) -> Any:
    """Return None for a plain zero, so that the barrier is not compiled."""
    is_number = isinstance(smoothing, numbers.Real) or getattr(smoothing, "shape", None) == ()
    if is_number and is_traced(smoothing):
        return jnp.where(smoothing >= 0, smoothing.astype(dtype), np.nan)
    if not is_number or not 0 <= float(smoothing) < np.inf:
        raise ValueError(f"smoothing must be a finite number of at least 0, got {smoothing!r}.")
    return jax.device_put(dtype.type(smoothing)) if smoothing else None


@jax.jit
def _lift_warm_start(warm: Multipliers | None, lifting: Lifting | None) -> Multipliers | None:
    warm = lax.stop_gradient(warm)
    return warm if warm is None or lifting is None else lifting.lift_multipliers(warm)


@jax.jit
@partitioned_by_compiler
def _lower(
    lifting: Lifting, problem: Problem, indefinite: Array, z: Variables, status: Array, stage: Array
) -> tuple[Variables, Array, Array]:
    return lifting.lower(z), *lifting.lower_verdict(problem, indefinite, status, stage)
