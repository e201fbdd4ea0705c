"""The public `uncertainty`: the covariances and likelihood of a problem read as a Gaussian."""

import functools
import math
from typing import get_args

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from .._backend.control import first_that_holds
from .._backend.dispatch import is_traced
from .._backend.float_bits import exp
from .._backend.plan import Plan
from .._backend.platforms import warn_of_fast_math
from .._backend.products import diagonal
from .._backend.sharding import partitioned_by_compiler
from .._checked.arguments import Autodiff, SolveArguments, check_choice
from .._checked.linear_solve import solve_problem
from .._kkt.assembly import of_one_dtype
from .._kkt.lifting import Lifted, Lifting
from .._kkt.method_choice import Method
from .._kkt.unknowns import read_solution
from .._nonlinear.nonlinear_problem import NonlinearProblem
from .._policy.pinned import pinned, require_active_set
from .._problem.problem import Problem, check_single, layout_of
from .._problem.raising import raise_on_failure
from .._problem.solution import Solution
from .._problem.status import Status
from .._problem.tolerances import Tolerance
from .._solve.solve import solve
from .derivatives import PosteriorTerms, differentiable_posterior
from .posterior import Posterior, find_posterior, semidefinite


class Uncertainty(eqx.Module):
    """The Gaussian exp(-objective) with mode `solution`. Unless `ok`, its statistics are zero."""

    solution: Solution
    x_covariance: Float[Array, "N+1 n n"]
    u_covariance: Float[Array, "N m m"]
    status: Int[Array, ""]
    has_likelihood: Bool[Array, ""]  # whether `ok` holds and the exact rows are independent
    _log_likelihood: Float[Array, ""]
    _throws: bool = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """The logarithm of ∫ exp(-cost) Π N(rows; 0, S) dx du, with an exact row as a Dirac delta.

        If exact rows are linearly dependent, reading it raises; with `throw=False` it is NaN.
        """
        if not self._throws:
            return self._log_likelihood
        status = jnp.where(jnp.all(self.has_likelihood), Status.SOLVED.code, Status.SINGULAR.code)
        return raise_on_failure(self._log_likelihood, status, np.int32(-1), "likelihood")


def uncertainty(
    problem: Problem | NonlinearProblem,
    method: Method = "auto",
    autodiff: Autodiff = "reverse",
    throw: bool = True,
    *,
    around: Solution | None = None,
    rank_tol: Tolerance | None = None,
    tol: Tolerance | None = None,
) -> Uncertainty:
    """Solve a problem, and return its covariances and log-likelihood too.

    For a smoother these are the posterior covariances and log p(measurements). For a controller,
    the likelihood is the normalising constant of maximum-entropy imitation learning. All are
    differentiable, and the options are those of `solve`. A problem that is nonlinear or has bounds
    needs its solution as `around`, and gets Laplace's approximation there, in which the active
    bounds are exact rows.
    """
    warn_of_fast_math()
    check_choice("autodiff", autodiff, get_args(Autodiff))
    mode = None
    if _needs_around(problem, around):
        # Solving again confirms that `around` is the mode, and attaches its derivatives.
        mode = solve(
            problem, method, autodiff, throw, rank_tol=rank_tol, tol=tol, warm_start=around
        )
        problem = _quadratic_model(problem, mode)
    assert isinstance(problem, Problem)
    lifted = Lifted.of(of_one_dtype(problem))
    arguments = SolveArguments(method, rank_tol, tol, throw, autodiff)
    fixed, plans, options = arguments.prepare_without_bounds(lifted, in_any_context=True)
    solved = solve_problem(fixed, plans, options)
    solution = arguments.present(lifted, solved)
    if throw and mode is None:
        solution = raise_on_failure(solution, solution.status, solution.failed_stage)

    found = find_posterior(fixed, solved)
    parts = PosteriorTerms(found.inverse.diagonal, found.log_determinant)
    if is_traced(lifted.problem):
        parallel = (plans if isinstance(plans, Plan) else plans.accelerator).parallel
        fields = lifted.problem.replace(softness=None), lifted.problem.softness
        parts = differentiable_posterior(fields, found, parallel)
    mode = solution if mode is None else mode  # A quadratic model's objective lacks a constant.
    result = _lower(lifted.lifting, fixed, mode, found, parts, bool(throw))
    return raise_on_failure(result, result.status, np.int32(-1), "covariance") if throw else result


def _needs_around(problem: Problem | NonlinearProblem, around: Solution | None) -> bool:
    """Whether the density is Gaussian only near its mode. If so, `around` must be a solution."""
    if not isinstance(problem, NonlinearProblem):
        check_single(problem)
        if around is not None:
            read_solution(problem, around, "around")
        if layout_of(problem) is None:
            return False
    require_active_set(
        around,
        "uncertainty needs around=solution for a problem with bounds or a NonlinearProblem: the "
        "density is Gaussian only near one.",
    )
    return True


def _quadratic_model(problem: Problem | NonlinearProblem, mode: Solution) -> Problem:
    """Return the problem without bounds that has the same minimiser and curvature."""
    if isinstance(problem, NonlinearProblem):
        problem = problem.linearize(mode.x, mode.u, mode.multipliers)
    if layout_of(problem) is None:
        return problem
    return pinned(of_one_dtype(problem), lax.stop_gradient(mode.multipliers))


def _covariances(scaled: Float[Array, "N size size"], logs: Int[Array, "N size"]) -> Array:
    fixed = lax.stop_gradient(scaled)
    mended = jax.vmap(semidefinite)(fixed) + (scaled - fixed)
    return mended * exp(logs[:, :, None] + logs[:, None], scaled.dtype)


def _flat_variables(lifting: Lifting, lifted: Problem) -> Int[Array, ""]:
    """Count the variables with a flat prior: the controls, a free start, and missing rows' noise.

    The last two are the added controls that lifting leaves without a cost.
    """
    sizes, extra, given = lifting.sizes, lifting.extra, lifted.stage_sizes
    own = sizes.N * sizes.m if given is None else sum(given.m) - extra * len(given.m)
    costs = jnp.broadcast_to(diagonal(lifted.R)[..., :extra], (lifted.horizon, extra))
    return own + jnp.sum(costs == 0, dtype=np.int32)


@functools.partial(jax.jit, static_argnums=5)
@partitioned_by_compiler
def _lower(
    lifting: Lifting,
    lifted: Problem,
    solution: Solution,
    found: Posterior,
    parts: PosteriorTerms,
    throw: bool,
) -> Uncertainty:
    """Take the problem's own states and controls out of the lifted problem's slots."""

    def covariances(count: int, start: int, size: int) -> Array:
        slots, own = slice(lifting.front, lifting.front + count), slice(start, start + size)
        blocks = _covariances(parts.blocks[slots, own, own], found.D[slots, own])
        return jnp.where(solution.ok, blocks, 0)

    sizes, dtype = lifting.sizes, lifted.A.dtype
    of_x = covariances(sizes.N + 1, lifting.extra + sizes.m, sizes.n)
    of_u = covariances(sizes.N, lifting.extra, sizes.m)
    dimension = (_flat_variables(lifting, lifted) - found.rows).astype(dtype)
    value = (dimension * math.log(2 * math.pi) - parts.log_determinant) / 2 - solution.objective
    # Multiply by NaN, so that the derivative of an undefined likelihood is NaN too.
    value *= jnp.where(found.is_accurate & ~found.is_regular, np.nan, jnp.ones((), dtype))
    status = first_that_holds(
        (~solution.ok, solution.status),
        (~found.is_accurate, Status.INACCURATE.code),
        otherwise=Status.SOLVED.code,
    )
    ok = solution.ok & found.is_accurate
    has_likelihood, value = ok & found.is_regular, jnp.where(ok, value, 0)
    return Uncertainty(solution, of_x, of_u, status, has_likelihood, value, throw)
