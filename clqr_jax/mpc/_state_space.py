"""`from_state_space`: builds a `Tracker` from a plant, its weights and its limits."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Array, Bool, Float, Int

from .. import Bounds, Problem, Status, stationary_policy
from ._arrays import at_stage, is_known, read_array
from ._controller import Controller
from ._observer import kalman_gain
from ._systems import read_system
from ._tracker import StateSpace, Tracker

_DISCOUNT = 0.999  # for each step beyond the horizon, if the cost of the rest would be infinite
_PENALTY = 1e3  # of a soft bound on an output, relative to the output's weight

_TUPLES = "Note that a tuple of matrices is taken to be in discrete time, even with dt."
_FILTER_FAULTS = {
    Status.NOT_STABILIZABLE: (
        "system cannot be observed: it has a mode on or outside the unit circle that does not show "
        "in its outputs. Add a sensor, or take that mode out of the model. " + _TUPLES
    ),
    Status.MARGINAL: (
        "The Kalman filter would not converge: system has a mode on the unit circle that the "
        "process noise does not reach. Pass a positive definite process_noise."
    ),
    Status.SINGULAR: "The Kalman filter is singular. Pass a positive definite sensor_noise.",
}


def from_state_space(
    system: Any,
    dt: float | None = None,
    *,
    horizon: int,
    output_weight: Any = 1.0,
    rate_weight: Any = 0.1,
    input_weight: Any = 0.0,
    u_bounds: Any = None,
    rate_bounds: Any = None,
    y_bounds: Any = None,
    offset_free: bool = True,
    process_noise: Any = None,
    sensor_noise: Any = None,
    **options: Any,
) -> Tracker:
    """Return a controller that makes a linear plant's outputs follow a reference.

    Each weight and covariance is a scalar, a vector for a diagonal matrix, or a matrix. Each bound
    is a tuple (lower, upper) or a `Bounds`, whose parts are scalars or vectors.

    Args:
        system: A tuple (A, B, C) or (A, B, C, D) in discrete time, or a state-space object of
            python-control or `scipy.signal`.
        dt: The time between steps. A continuous system needs it, and gets a zero-order hold.
        horizon: The number of steps in a plan.
        output_weight: W in the cost ½ e'W e of each step's tracking error e.
        rate_weight: The same for the change of the input in one step.
        input_weight: The same for the input itself. It trades a lasting error for a smaller input.
        u_bounds: The limits of the input.
        rate_bounds: The limits of its change in one step.
        y_bounds: The limits of the outputs. A tuple is soft.
        offset_free: Whether to estimate constant disturbances, so that they leave no lasting error.
        process_noise: The covariance of the noise on the state. With `offset_free`, it is that of
            the change of the state's disturbance in one step.
        sensor_noise: The covariance of a measurement's error.
        **options: Further arguments of `solve`.
    """
    model, dt = read_system(system, dt)
    (n, p, m), dtype = model.sizes, model.A.dtype
    on_y = _read_matrix("output_weight", output_weight, p, dtype)
    on_u = _read_matrix("input_weight", input_weight, m, dtype)
    (A, B), zeros = model.velocity_form(), jnp.zeros(n + p + m, dtype)
    problem = Problem(
        A=A, B=B, Q=block_diag(jnp.diag(zeros[:n]), on_y, on_u),
        R=_read_matrix("rate_weight", rate_weight, m, dtype), x0=zeros, horizon=horizon,
    )  # fmt: skip
    if process_noise is not None:
        process_noise = _read_matrix("process_noise", process_noise, n, dtype)
    if sensor_noise is not None:
        sensor_noise = _read_matrix("sensor_noise", sensor_noise, p, dtype)
    u_limits = _read_bounds("u_bounds", u_bounds, m, dtype)
    y_limits = _read_bounds("y_bounds", y_bounds, p, dtype)
    if y_limits is not None and not isinstance(y_bounds, Bounds):
        y_limits = _softened(y_limits, jnp.diag(on_y))
    bounds = _bounds_on_z(model, y_limits, u_limits)
    bounds["u_bounds"] = _read_bounds("rate_bounds", rate_bounds, m, dtype)

    matters = np.hstack(
        [np.ones(n, bool), _may_count(output_weight, p), _may_count(input_weight, m)]
    )
    gain, of_filter = kalman_gain(
        model, process_noise, sensor_noise, bool(offset_free), problem.horizon
    )
    Q_N, of_control = _terminal_cost(problem, matters)
    if is_known(of_filter, of_control, on_y, on_u):
        can_hold_outputs = int(np.count_nonzero(np.diag(on_y))) <= m and not np.any(on_u)
        _raise_if_faulty(Status(int(of_filter)), of_control, offset_free and can_hold_outputs)
    controller = Controller(problem.replace(Q_N=Q_N, **bounds), **options)
    return Tracker(model, controller, u_limits, y_limits, gain, bool(offset_free), dt)


def _read_matrix(name: str, value: Any, size: int, dtype: np.dtype) -> Float[Array, "size size"]:
    array = read_array(name, value, dtype, (), (size,), (size, size))
    matrix = (array + array.T) / 2 if array.ndim == 2 else jnp.diag(jnp.broadcast_to(array, size))
    if is_known(matrix):
        known = np.asarray(matrix)
        values = np.linalg.eigvalsh(known) if np.isfinite(known).all() else np.array([np.nan])
        if not values[0] >= -size * np.finfo(dtype).eps * values[-1]:
            raise ValueError(f"{name} must be finite and positive semidefinite, got {value}.")
    return matrix


def _may_count(weight: Any, size: int) -> Bool[np.ndarray, " size"]:
    """Which entries have a weight. A traced one counts even at zero, or its slope would be lost."""
    if not is_known(weight):
        return np.ones(size, bool)
    return np.broadcast_to(np.any(np.atleast_2d(weight) != 0, 0), size)


def _read_bounds(name: str, value: Any, size: int, dtype: np.dtype) -> Bounds | None:
    if value is None:
        return None
    if not isinstance(value, Bounds) and not (isinstance(value, tuple) and len(value) == 2):
        raise TypeError(f"{name} must be a tuple (lower, upper) or a clqr_jax.Bounds, got {value}.")
    bounds = value if isinstance(value, Bounds) else Bounds(*value)
    bounds = jax.tree.map(lambda part: read_array(name, part, dtype, (), (size,)), bounds)
    sides = bounds.lower, bounds.upper
    if is_known(sides) and not np.all(np.less_equal(*map(np.asarray, sides))):
        raise ValueError(f"{name} has NaN, or a lower limit above its upper limit.")
    return bounds


def _softened(bounds: Bounds, weights: Float[Array, " p"]) -> Bounds:
    """Give bounds on outputs a quadratic penalty far above the outputs' weights.

    A linear one would hold an output exactly on its bound. The active constraints are then often
    dependent, and in float32 many steps end as `INACCURATE`.
    """
    fallback = jnp.where(jnp.any(weights > 0), jnp.max(weights), 1)
    penalty = _PENALTY * jnp.where(weights > 0, weights, fallback)
    return Bounds(bounds.lower, bounds.upper, quadratic_penalty=penalty)


def _bounds_on_z(model: StateSpace, on_y: Bounds | None, on_u: Bounds | None) -> dict[str, Any]:
    """Return the fields of the problem that limit the outputs and the inputs."""
    if on_y is None and on_u is None:
        return {}
    (n, p, m), dtype = model.sizes, model.A.dtype
    groups = zip((None, on_y, on_u), model.sizes, strict=True)
    parts = [at_stage(bounds, 0, jnp.zeros(size, dtype)) for bounds, size in groups]
    joined = jax.tree.map(lambda *each: jnp.concatenate(each), *parts)
    is_soft = any(bounds is not None and bounds.is_soft for bounds in (on_y, on_u))
    fields: dict[str, Any] = {"x_bounds": joined if is_soft else (joined.lower, joined.upper)}
    if on_y is None or is_known(model.D) and not np.any(model.D):
        return fields
    # With feedthrough an output jumps when the input changes, so limit it after the jump as well.
    own, jumps = parts[1], jnp.any(model.D != 0, 1)
    sides = jnp.where(jumps, own.lower, -np.inf), jnp.where(jumps, own.upper, np.inf)
    after = Bounds(*sides, own.linear_penalty, own.quadratic_penalty)
    return fields | {"G_x": jnp.eye(p, n + p + m, n, dtype), "G_u": model.D, "g_bounds": after}


@jax.jit
def _terminal_cost(
    problem: Problem, matters: Bool[Array, " n+p+m"]
) -> tuple[Array, Int[Array, " 2"]]:
    """Return the cost of the steps beyond the horizon, and the statuses of two ways to find it.

    The first is the infinite horizon. It has no finite cost if some error or input must last, as
    with more outputs than inputs, so the second discounts it. The last resort is one stage's cost.
    """
    # An output or an input affects only itself, so one without a weight may as well be forgotten.
    A = jnp.where(matters[None], problem.A, 0)

    def tail(root: Array) -> Any:
        return stationary_policy(problem.replace(A=root * A, B=root * problem.B), throw=False)

    found = jax.lax.map(tail, jnp.array([1, _DISCOUNT**0.5], A.dtype))
    P = jnp.where(found.ok[0], found.P[0], jnp.where(found.ok[1], found.P[1], problem.Q))
    return P, found.status


def _raise_if_faulty(of_filter: Status, of_control: Int[Array, " 2"], must_hold: bool) -> None:
    if of_filter != Status.SOLVED:
        otherwise = "The Kalman filter is too ill-conditioned. Use float64, or other covariances."
        raise ValueError(_FILTER_FAULTS.get(of_filter, otherwise))
    if of_control[1] == Status.NOT_STABILIZABLE:
        raise ValueError(
            f"system cannot be stabilised: its inputs miss an unstable mode. {_TUPLES}"
        )
    if of_control[0] == Status.NOT_STABILIZABLE and must_hold:
        raise ValueError(
            "offset_free is impossible for this system: a constant disturbance at its inputs "
            "cannot be observed in every output, nor cancelled there. Its steady-state gain is "
            "singular, or its inputs miss an integrator. Give the outputs that cannot be held a "
            "weight of 0, or pass offset_free=False."
        )
