"""The error message for each failure: its cause, and what to try."""

from typing import Literal

import jax.numpy as jnp
from jax.typing import DTypeLike

from .status import SolveError, Status

# The kind of computation that failed.
Subject = Literal["linear", "nonlinear", "sqp", "around", "stationary", "covariance", "likelihood"]

START_VIOLATES_A_ROW = -2  # a failed stage that selects the message "x0 violates a row of G_x"

_FLOAT64 = "use float64: call jax.config.update('jax_enable_x64', True) and pass float64 data"

_TRY_SQP = (
    "For a model with kinks, such as a ReLU network or a simulator with contacts, clqr_jax.sqp "
    "returns an approximate plan."
)

_EXPLAIN = "clqr_jax.explain(problem) lists the constraints that stand in the way."

_LINEAR = {
    Status.NOT_FINITE: (
        "has data that are not finite (NaN or inf). Check the code that builds them; "
        "to switch a constraint off, make its row and its offset zero, and give a missing "
        "measurement an infinite variance. Only a bound, a penalty or a variance on the diagonal "
        "of a softness may be infinite."
    ),
    Status.INFEASIBLE: (
        f"is infeasible: no trajectory from x0 meets the constraints. {_EXPLAIN} Widen them, make "
        "them soft, or lengthen the horizon."
    ),
    Status.NOT_CONVEX: (
        "is not convex: the cost has negative curvature along a feasible direction. "
        "Check the signs of Q and R, or add a multiple of the identity to them. Any softness "
        "must be positive semidefinite, and no penalty negative."
    ),
    Status.SINGULAR: (
        "is singular: the cost has zero curvature along a feasible direction, so there is "
        "no unique minimiser. If any of many will do, as with tied prices, pass unique=False; "
        "a cost with no lower bound stays singular. Otherwise give every control a positive "
        "weight in R, and a free start enough rows or cost to fix it."
    ),
    Status.INACCURATE: (
        "is too ill-conditioned for this precision, or out of its range: no answer passed "
        "the check, and rounding hides whether there is one. Remove nearly dependent rows, "
        "lengthen the horizon or its shortest steps, or raise tol if a rougher answer will do. "
        "If a variance in softness is huge because nothing is known, make it inf. "
        "With rescue=False, most hard or failed problems end like this."
    ),
    Status.ITERATION_LIMIT: (
        "reached the iteration limit before its active bounds were found. Raise max_iter, or "
        "pass a warm_start."
    ),
}
_NONLINEAR = {
    Status.NOT_FINITE: (
        "has data that are not finite, or functions or derivatives that are not finite at the "
        "guess. Pass a guess inside the model's domain, and away from points such as the norm of "
        "a zero vector. The default guess is x0 at every stage, with zero controls."
    ),
    Status.INFEASIBLE: f"is infeasible: a lower bound is above its upper bound. {_EXPLAIN}",
    Status.NOT_CONVEX: (
        "led to a stationary point that is no minimiser, from every start that was tried, or has "
        "a negative penalty. Check the signs in the cost, or pass another guess. " + _TRY_SQP
    ),
    Status.SINGULAR: (
        "is singular: where the iteration ends, the cost has zero curvature along a feasible "
        "direction, so that is no strict minimiser. Give every control a positive weight in the "
        "cost, and a free start enough rows or cost to fix it."
    ),
    Status.INACCURATE: (
        "has no answer that passes the check. The iteration may have ended on a kink, such as that "
        "of abs, maximum or a norm at zero: smooth it. Or the minimiser is not strict: give every "
        "control a small weight. verbose=True shows where it ends, keep_failed=True returns its "
        "best point, and a larger tol accepts a rougher answer. " + _TRY_SQP
    ),
    Status.ITERATION_LIMIT: (
        "reached the iteration limit. Raise max_iter, or pass a better guess or a warm_start; "
        "verbose=True shows whether the iteration makes progress. It stalls if the cost has no "
        "lower bound, or if a constraint is written as a square, whose gradient vanishes at zero. "
        + _TRY_SQP
    ),
    Status.LOCALLY_INFEASIBLE: (
        "is locally infeasible: the violation of its constraints is at a local minimum above "
        "zero. Another guess may lead to a feasible trajectory; guess a free final time too long "
        "rather than too short. If there is none, widen the bounds, make them soft, or lengthen "
        f"the horizon. {_EXPLAIN}"
    ),
}
_SQP = _NONLINEAR | {
    Status.NOT_CONVEX: "has a soft bound with a negative penalty. Check its sign.",
    Status.INACCURATE: (
        "has a linearisation that is too ill-conditioned for this precision, so no QP was solved. "
        "Pass a guess at which the model's derivatives are moderate, bound the controls, or "
        "shorten the horizon of an unstable plant."
    ),
}
_STATIONARY = {
    Status.NOT_FINITE: "has data that are NaN or inf. Check the code that builds them.",
    Status.INFEASIBLE: (
        "is infeasible: from no state can its rows be met for ever. Look for rows that contradict "
        f"each other or the dynamics. For a finite horizon from x0, {_EXPLAIN}"
    ),
    Status.NOT_CONVEX: (
        "is not convex: its stage cost is indefinite, and no stabilising solution with positive "
        "curvature was found. Check the signs of Q and R, and the size of M."
    ),
    Status.SINGULAR: (
        "is singular: some control costs nothing, now or later, so the law is not unique. Give "
        "every control a positive weight in R."
    ),
    Status.INACCURATE: (
        "is too ill-conditioned for this precision: no stabilising solution passed the check. "
        "The plant may be barely controllable, or its rows nearly dependent."
    ),
    Status.NOT_STABILIZABLE: (
        "cannot be stabilised: a mode on or outside the unit circle is beyond the reach of the "
        "controls that the rows leave free. Check A and B, or drop a row."
    ),
    Status.MARGINAL: (
        "has no stabilising solution: the cost misses a mode that is on the unit circle, or "
        "within rounding of it. Give that mode a weight in Q."
    ),
}
_COVARIANCE = {
    Status.INACCURATE: (
        "was solved, but its covariances did not pass the check: elimination is too inaccurate "
        "on it. Make a very precise sensor exact, with a variance of 0, or a pinned end that is "
        "hard to reach a little soft."
    )
}
_LIKELIHOOD = {
    Status.SINGULAR: (
        "has no likelihood: its exact rows depend on each other, so their density is infinite. "
        "Remove the redundant ones, or make them soft. The covariances are right."
    )
}
_AROUND = dict.fromkeys(
    Status,
    "was not solved by the solution that is passed as around, so there is no optimal law near it. "
    "Pass one whose status is SOLVED. A result of sqp can be the warm_start of a solve.",
)
_CAUSES = {
    "linear": _LINEAR,
    "nonlinear": _NONLINEAR,
    "sqp": _SQP,
    "around": _AROUND,
    "stationary": _STATIONARY,
    "covariance": _COVARIANCE,
    "likelihood": _LIKELIHOOD,
}
_DERIVATIVE_FAILURES = {
    Status.NOT_FINITE: "its tangent or cotangent is not finite (NaN or inf)",
    Status.SINGULAR: "the minimiser is not unique, so only the objective has a derivative",
    Status.INACCURATE: "its own equations are too ill-conditioned for this precision",
}


def _explain(status: Status, dtype: DTypeLike, subject: Subject) -> str:
    cause = _CAUSES[subject][status]
    if jnp.dtype(dtype) == jnp.float32 and status != Status.NOT_FINITE and subject != "around":
        cause += f" If rounding may be the cause, {_FLOAT64}."
    advice = "Pass throw=False to get the status and the stage instead of this error."
    return f"{status.name}: the problem {cause} {advice}"


def error(status: Status, stage: int | None, dtype: DTypeLike, subject: Subject) -> SolveError:
    """Return the error for a failure. `stage` is None if it is a derivative that failed."""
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
            f"first entries are -inf and inf, or make the bounds soft. {_EXPLAIN}"
        )
        return SolveError(message, status, 0)
    where = f" The failure was found at stage {stage}." if stage >= 0 else ""
    return SolveError(_explain(status, dtype, subject) + where, status, stage)
