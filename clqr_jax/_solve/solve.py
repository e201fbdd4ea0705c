"""The public `solve`: checks the options, and calls the linear, bounded or nonlinear solver."""

import numbers
from typing import Any, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._backend.dispatch import is_traced
from .._backend.platforms import Variants, warn_of_fast_math
from .._checked.arguments import Autodiff, SolveArguments, check_choice
from .._checked.factorization import Factorization
from .._checked.linear_solve import solve_problem
from .._inequalities.bounded_solve import IterationOptions, solve_bounded
from .._kkt.assembly import of_one_dtype
from .._kkt.lifting import Lifted
from .._kkt.method_choice import Method
from .._kkt.unknowns import read_solution
from .._nonlinear.nonlinear_problem import NonlinearProblem
from .._nonlinear.nonlinear_solve import solve_nonlinear
from .._problem.problem import Problem, check_single, layout_of
from .._problem.raising import raise_on_failure
from .._problem.solution import Solution
from .._problem.tolerances import Tolerance
from .factor import BoundedFactorization, unwrap

Hessian = Literal["exact", "gauss-newton"]


def solve(
    problem: Problem | NonlinearProblem,
    method: Method = "auto",
    autodiff: Autodiff = "reverse",
    throw: bool = True,
    *,
    rank_tol: Tolerance | None = None,
    tol: Tolerance | None = None,
    factorization: Factorization | BoundedFactorization | None = None,
    rescue: bool = True,
    warm_start: Solution | None = None,
    max_iter: int | Array | None = None,
    smoothing: float | Float[Array, ""] = 0.0,
    unique: bool = True,
    keep_failed: bool = False,
    guess: tuple[Any, Any] | None = None,
    hessian: Hessian = "exact",
    verbose: bool = False,
) -> Solution:
    """Solve a linear or nonlinear problem, and check the answer against its KKT equations.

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
        rescue: False leaves the rarely needed fallback solver out of the compiled program. A
            problem that needs it is then `INACCURATE`, even if it would have got another status.
        warm_start: An earlier solution, such as `solution.shifted()`, whose active bounds are
            tried first. It never changes a linear problem's answer. For a nonlinear one it is
            the initial guess too, if it is solved or ended at the iteration limit.
        max_iter: The iteration limit: by default 200, and for a nonlinear problem 500.
        smoothing: If κ > 0, each finite side of a hard bound is replaced by the cost
            `-κ log(distance to it)`, in values and in derivatives.
        unique: False accepts any minimiser where there are many. `Solution.unique` then tells
            whether it is the only one; if not, only the objective has a derivative.
        keep_failed: With `throw=False`, a failed solve returns the best finite point that it
            reached instead of zeros: the least violation, and then the least cost. Its status
            stays, its derivatives stay zero, and `residual` is that point's.
        guess: For a nonlinear problem, states and controls (x, u), each one vector or a stack.
            They need not be feasible. The default is `x0` at every stage, with zero controls.
        hessian: "gauss-newton" iterates on a nonlinear problem without second derivatives of its
            dynamics and constraints. The check and the derivatives stay exact.
        verbose: Whether to print a line for each iteration on a nonlinear problem.
    """
    warn_of_fast_math()
    check_choice("autodiff", autodiff, get_args(Autodiff))
    check_choice("hessian", hessian, get_args(Hessian))
    arguments = SolveArguments(method, rank_tol, tol, throw, autodiff, rescue, unique, keep_failed)
    if isinstance(problem, NonlinearProblem):
        _refuse("a linear Problem", factorization=factorization is not None, unique=not unique)
        limit, kappa = _read_max_iter(max_iter, 500), _read_smoothing(smoothing, problem.dtype)
        controls, exact = IterationOptions(limit, kappa, warm_start), hessian == "exact"
        return solve_nonlinear(problem, arguments, controls, guess, exact, bool(verbose))

    check_single(problem)
    given = {"guess": guess is not None, "hessian": hessian != "exact", "verbose": verbose}
    _refuse("a NonlinearProblem", **given)
    problem = of_one_dtype(problem)
    limit, kappa = _read_max_iter(max_iter, 200), _read_smoothing(smoothing, problem.A.dtype)
    lifted = Lifted.of(problem)
    stored = None if factorization is None else unwrap(factorization, lifted.problem)
    if layout_of(problem) is not None:
        return solve_bounded(lifted, arguments, IterationOptions(limit, kappa, warm_start), stored)
    if warm_start is not None:  # Without bounds it is validated, but not used.
        read_solution(problem, warm_start, "warm_start")
    return _solve_without_bounds(lifted, arguments, stored)


def _solve_without_bounds(
    lifted: Lifted, arguments: SolveArguments, stored: Factorization | Variants | None
) -> Solution:
    fixed, plans, options = arguments.prepare_without_bounds(lifted)
    basis = plans if stored is None else stored
    watched = lifted.problem if is_traced(fixed) else None  # It may be differentiated later.
    s = arguments.present(lifted, solve_problem(fixed, basis, options, watched))
    return raise_on_failure(s, s.status, s.failed_stage) if arguments.throw else s


def _refuse(kind: str, **is_given: bool) -> None:
    for name, given in is_given.items():
        if given:
            raise ValueError(f"{name} applies only to {kind}; leave it out.")


def _read_max_iter(max_iter: Any, default: int) -> Any:
    max_iter = default if max_iter is None else max_iter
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
    """Validate `smoothing`. A concrete zero gives None, so that the barrier is not compiled."""
    is_number = isinstance(smoothing, numbers.Real) or getattr(smoothing, "shape", None) == ()
    if is_number and is_traced(smoothing):
        return jnp.where(smoothing >= 0, smoothing.astype(dtype), np.nan)
    if not is_number or not 0 <= float(smoothing) < np.inf:
        raise ValueError(f"smoothing must be a finite number of at least 0, got {smoothing!r}.")
    return jax.device_put(dtype.type(smoothing)) if smoothing else None
