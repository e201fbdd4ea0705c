"""The public `policy`: an affine feedback law that respects the constraints, and its cost-to-go."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from .._backend.dispatch import is_traced
from .._backend.platforms import warn_of_fast_math
from .._backend.products import dot
from .._backend.sharding import partitioned_by_compiler
from .._checked.arguments import SolveArguments
from .._kkt.assembly import of_one_dtype
from .._kkt.lifting import Lifted
from .._kkt.method_choice import Method
from .._kkt.unknowns import read_solution
from .._nonlinear.nonlinear_problem import NonlinearProblem
from .._problem.problem import Problem, check_single, has_exact_start, layout_of
from .._problem.raising import raise_on_failure
from .._problem.solution import Multipliers, Solution
from .._problem.status import Status
from .._problem.tolerances import Tolerance
from .derivatives import differentiable_law
from .law import FeedbackLaw, find_law
from .pinned import pinned, require_active_set


class Policy(eqx.Module):
    """The feedback law u = K_i x + k_i, optimal from every x in the feasible domain of stage i.

    On that domain the cost-to-go is ½ x'P_i x + p_i'x plus a constant. Unless `ok`, K, k, P and p
    are zero and `status` says why.
    """

    K: Float[Array, "N m n"]
    k: Float[Array, "N m"]
    status: Int[Array, ""]
    failed_stage: Int[Array, ""]
    P: Float[Array, "N+1 n n"] | None = None
    p: Float[Array, "N+1 n"] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"P": None, "p": None} | state)  # Pickles of format 1 lack P and p.

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED

    def __call__(self, i: ArrayLike, x: Float[Array, " n"]) -> Float[Array, " m"]:
        """Return the control at stage i in state x."""
        return dot(self.K[i], x) + self.k[i]


def policy(
    problem: Problem | NonlinearProblem,
    method: Method = "auto",
    *,
    around: Solution | None = None,
    throw: bool = True,
    rank_tol: Tolerance | None = None,
    tol: Tolerance | None = None,
) -> Policy:
    """Return the optimal feedback law and the cost-to-go, with forward and reverse derivatives.

    The initial state is not used, whether given, soft or free. A problem with bounds needs
    `around`, a solution without smoothing, and gets the law for its active set. A nonlinear problem
    needs `around` too, and gets the law of its linearisation there. Other options are as in
    `solve`.
    """
    warn_of_fast_math()
    given = _read_problem(problem, around)
    multipliers, lifted = _read_around(given, around), Lifted.of(_from_any_start(given))
    exact, softness = lifted.problem, lifted.problem.softness
    if lifted.differs:
        exact = exact.replace(softness=None)
        multipliers = multipliers and lifted.lifting.lift_multipliers(multipliers)
    exact = exact if multipliers is None else pinned(exact, multipliers)
    inputs = exact, softness
    found = find_law(*SolveArguments(method, rank_tol, tol, throw).prepare(exact))
    around = around if multipliers is not None or isinstance(problem, NonlinearProblem) else None
    if around is not None:
        status = jnp.where(around.ok, found.status, around.status)
        found = found._replace(
            law=jax.tree.map(lambda part: jnp.where(around.ok, part, 0), found.law),
            status=status,
            failed_stage=jnp.where(around.ok, found.failed_stage, -1),
        )
    law = differentiable_law(inputs, found, throw) if is_traced(inputs) else found.law
    status, stage = found.status, found.failed_stage
    if lifted.differs:
        law, status, stage = _lower(lifted, law, status, stage)
    result = Policy(law.K, law.k, status, stage, law.P, law.p)
    if throw and around is not None:
        result = raise_on_failure(result, around.status, np.int32(-1), "around")
    return raise_on_failure(result, result.status, stage) if throw else result


def _read_problem(problem: Problem | NonlinearProblem, around: Solution | None) -> Problem:
    if not isinstance(problem, NonlinearProblem):
        check_single(problem)
        return of_one_dtype(problem)
    if not isinstance(around, Solution):
        raise ValueError(
            "policy needs around=solution for a NonlinearProblem: the law is affine only near one."
        )
    return problem.linearize(around.x, around.u, around.multipliers)


def _read_around(problem: Problem, around: Solution | None) -> Multipliers | None:
    """Return the multipliers of `around`, which identify the active set; None without bounds."""
    given = None if around is None else read_solution(problem, around, "around").multipliers
    if layout_of(problem) is None:
        return None
    require_active_set(
        around,
        "policy needs around=solution for a problem with bounds: the optimal law is affine only "
        "on one active set.",
    )
    return lax.stop_gradient(given)


def _from_any_start(problem: Problem) -> Problem:
    if has_exact_start(problem):
        return problem
    softness = problem.softness and dataclasses.replace(problem.softness, initial=None)
    return problem.replace(x0=np.zeros(len(problem.q_N), int), softness=softness)


@jax.jit
@partitioned_by_compiler
def _lower(lifted: Lifted, law: FeedbackLaw, status: Array, stage: Array) -> tuple:
    N, own = lifted.stated.horizon, slice(lifted.lifting.extra, None)
    law = FeedbackLaw(law.K[:N, own], law.k[:N, own], law.P[: N + 1], law.p[: N + 1])
    return law, *lifted.lower_verdict(status, stage)
