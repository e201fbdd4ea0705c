"""How a solve can end, and the error that `throw=True` raises for each ending."""

import enum
import functools
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Int

from .._backend.control import max_over_members, when
from .._backend.sharding import call_on_every_device

T = TypeVar("T")

_STAGES = 2**27  # beyond any horizon, so that a status and a stage fit into one int32
START_VIOLATES_A_ROW = -2  # in place of stage 0, for an error that names this cause


class Status(enum.IntEnum):
    """The outcome of a solve. Of several failures, the lowest number is reported."""

    SOLVED = 0
    NOT_FINITE = 1
    INFEASIBLE = 2
    NOT_CONVEX = 3
    SINGULAR = 4
    INACCURATE = 5
    ITERATION_LIMIT = 6
    LOCALLY_INFEASIBLE = 7

    @property
    def code(self) -> Any:
        """The status as a 32-bit integer, the type of `Solution.status`."""
        return np.int32(self.value)


class SolveError(RuntimeError):
    """A failed solve outside `jit` and `vmap`. Inside them JAX raises its own error type."""

    def __init__(self, message: str, status: Status, failed_stage: int) -> None:
        super().__init__(message, status, failed_stage)
        self.status = status
        self.failed_stage = failed_stage

    def __str__(self) -> str:
        return str(self.args[0])


_NONLINEAR_CAUSES = {
    Status.NOT_FINITE: (
        "has data that are not finite, or functions or derivatives that are not finite at the "
        "guess. Pass a guess inside the model's domain, and away from points such as the norm of "
        "a zero vector. The default guess is x0 at every stage, with zero controls."
    ),
    Status.INFEASIBLE: "is infeasible: a lower bound is above its upper bound.",
    Status.NOT_CONVEX: (
        "led to a stationary point that is no minimiser, from every start that was tried, or has "
        "a negative penalty. Check the signs in the cost, or pass another guess."
    ),
    Status.SINGULAR: (
        "is singular: where the iteration ends, the cost has zero curvature along a feasible "
        "direction, so that is no strict minimiser. Give every control a positive weight in the "
        "cost, and a free start enough rows or cost to fix it."
    ),
    Status.INACCURATE: (
        "has no answer that passes the check. Its functions may not be smooth at the minimiser, "
        "as with abs, maximum or a norm at zero: smooth them, or state them as inequalities. Or "
        "the minimiser is not strict, or the cost has no lower bound. verbose=True shows where "
        "the iteration stalls; raise tol if a rougher answer will do."
    ),
    Status.ITERATION_LIMIT: (
        "reached the iteration limit. Raise max_iter, or pass a better guess or a warm_start; "
        "verbose=True shows whether the iteration makes progress."
    ),
    Status.LOCALLY_INFEASIBLE: (
        "is locally infeasible: the violation of its constraints is at a local minimum above "
        "zero. Another guess may lead to a feasible trajectory. If there is none, widen the "
        "bounds, make them soft, or lengthen the horizon."
    ),
}


def explain(status: Status, dtype: DTypeLike, nonlinear: bool = False) -> str:
    """Return the cause of a failure and what to try."""
    float64 = "use float64: call jax.config.update('jax_enable_x64', True) and pass float64 data"
    single = jnp.dtype(dtype) == jnp.float32
    if_rounding = f" If rounding may be the cause, {float64}." if single else ""
    advice = "Pass throw=False to get the status and the stage instead of this error."
    if nonlinear or status == Status.LOCALLY_INFEASIBLE:
        is_plain = status in (Status.NOT_FINITE, Status.INFEASIBLE)
        cause = _NONLINEAR_CAUSES[status] + ("" if is_plain else if_rounding)
        return f"{status.name}: the problem {cause} {advice}"
    cause = {
        Status.NOT_FINITE: (
            "has data that are not finite (NaN or inf). Check the code that builds them; "
            "to switch a constraint off, make its row and its offset zero. Only a bound, a "
            "penalty or a variance on the diagonal of a softness may be infinite."
        ),
        Status.INFEASIBLE: (
            "is infeasible: no trajectory from x0 meets the constraints. Look for rows or "
            "bounds that contradict each other or x0, make them soft, or lengthen the horizon; "
            f"clqr_jax.feasible_domains shows the states that the equalities allow.{if_rounding}"
        ),
        Status.NOT_CONVEX: (
            "is not convex: the cost has negative curvature along a feasible direction. "
            "Check the signs of Q and R, or add a multiple of the identity to them. Any softness "
            f"must be positive semidefinite, and no penalty negative.{if_rounding}"
        ),
        Status.SINGULAR: (
            "is singular: the cost has zero curvature along a feasible direction, so there is "
            "no unique minimiser. If any of many will do, as with tied prices, pass unique=False; "
            "a cost with no lower bound stays singular. Otherwise give every control a positive "
            f"weight in R, and a free start enough rows or cost to fix it.{if_rounding}"
        ),
        Status.INACCURATE: (
            "is too ill-conditioned for this precision, or out of its range: no answer passed "
            "the check, and rounding hides whether there is one. "
            + (
                f"To solve it, {float64}."
                if single
                else "Remove nearly dependent rows, lengthen the horizon or its shortest steps, "
                "or raise tol if a rougher answer will do."
            )
            + " If a variance in softness is huge because nothing is known, make it inf."
            " With rescue=False, most hard or failed problems end like this."
        ),
        Status.ITERATION_LIMIT: (
            "reached the iteration limit before its active bounds were found. Raise max_iter, or "
            "pass a warm_start."
        ),
    }[status]
    return f"{status.name}: the problem {cause} {advice}"


_DERIVATIVE_FAILURES = {
    Status.NOT_FINITE: "its tangent or cotangent is not finite (NaN or inf)",
    Status.SINGULAR: "the minimiser is not unique, so only the objective has a derivative",
    Status.INACCURATE: "its own equations are too ill-conditioned for this precision",
}


def _error(status: Status, stage: int | None, dtype: DTypeLike, nonlinear: bool) -> SolveError:
    if stage is None:
        cause = _DERIVATIVE_FAILURES.get(status, _DERIVATIVE_FAILURES[Status.INACCURATE])
        message = (
            f"{status.name}: the problem was solved, but a derivative failed: {cause}. Pass "
            "throw=False to get NaN for such a derivative instead of this error."
        )
        return SolveError(message, status, -1)
    if stage == START_VIOLATES_A_ROW:
        message = (
            "INFEASIBLE: the problem is infeasible: x0 alone violates a row of G_x at stage 0, "
            "where no control can mend it. To exempt stage 0, give g_bounds as stacks of N whose "
            "first entries are -inf and inf, or make the bounds soft."
        )
        return SolveError(message, status, 0)
    where = f" The failure was found at stage {stage}." if stage >= 0 else ""
    return SolveError(explain(status, dtype, nonlinear) + where, status, stage)


def raise_on_failure(
    result: T, status: Int[Array, ""], stage: Int[Array, ""] | None, nonlinear: bool = False
) -> T:
    """Return the result if it was solved, and raise if not. A derivative has no stage."""
    if isinstance(status, jax.core.Tracer):
        return _raise_when_run(result, status, stage, nonlinear)
    if code := int(jax.device_get(status)):
        where = None if stage is None else int(jax.device_get(stage))
        raise _error(Status(code), where, jax.tree.leaves(result)[0].dtype, nonlinear)
    return result


@functools.partial(jax.jit, static_argnums=3)
def _raise_when_run(result: T, status: Array, stage: Array | None, nonlinear: bool) -> T:
    """Call back only on failure. `equinox.error_if` does the same, but not in `shard_map`."""
    dtype, has_stage = jax.tree.leaves(result)[0].dtype, stage is not None

    def report(packed: ArrayLike) -> np.bool_:
        code, shifted = divmod(int(np.asarray(packed)), _STAGES)
        if code:
            raise _error(Status(code), shifted - 2 if has_stage else None, dtype, nonlinear)
        return np.True_

    worst = max_over_members(status * _STAGES + (0 if stage is None else stage + 2))
    failed = worst >= _STAGES
    ok = when(failed, lambda: call_on_every_device(report, worst), jnp.array(True)) & ~failed
    # Every value now depends on the callback, so `jit` cannot drop it. JAX does not promise to pass
    # its exception on, so what a failure leaves cannot be taken for an answer either.
    no_answer = {"f": np.nan, "i": Status.INACCURATE.code, "b": False}
    return jax.tree.map(lambda leaf: jnp.where(ok, leaf, no_answer[leaf.dtype.kind]), result)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def refuse_derivatives(name: str, tree: T) -> T:
    """Return the input, and raise if it is differentiated, rather than give a silent zero."""
    return tree


@refuse_derivatives.defjvp
def _refuse(name: str, primals: tuple, tangents: tuple) -> tuple:
    raise TypeError(
        f"{name} rests on rank decisions and has no derivative. Differentiate solve, policy or "
        "kkt_residual, or wrap the arguments in jax.lax.stop_gradient."
    )
