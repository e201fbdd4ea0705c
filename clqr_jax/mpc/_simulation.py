"""`simulate`: runs a controller and a plant in closed loop."""

import dataclasses
import functools
import numbers
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import Bounds, Status
from ._arrays import at_stage, is_known, read_array, read_vector
from ._controller import Controller, ControllerState
from ._tracker import Tracker

Function = Callable[..., Any]


class Run(eqx.Module):
    """The record of a closed loop. `x` has the states before each step, and the last one.

    A `Tracker` adds the outputs `y` that it measured at each step, and in `reference` those that it
    aimed at for the next. The bounds have a row for each step, and are None where there are none.
    """

    x: Float[Array, "steps+1 n"]
    u: Float[Array, "steps m"]
    status: Int[Array, " steps"]
    u_bounds: Bounds | None = None
    x_bounds: Bounds | None = None  # on the state after the step
    y: Float[Array, "steps p"] | None = None
    reference: Float[Array, "steps p"] | None = None
    y_bounds: Bounds | None = None
    dt: float | None = eqx.field(static=True, default=None)

    @property
    def failed(self) -> Bool[Array, " steps"]:
        """Which steps found no usable plan."""
        return (self.status != Status.SOLVED) & (self.status != Status.APPROXIMATE)


class _Loop(NamedTuple):
    x: Float[Array, " n"]
    u: Float[Array, " m"]  # the last input
    state: Any


def simulate(
    controller: Controller | Tracker,
    plant: Function | None,
    x0: Any,
    steps: int,
    *,
    schedule: Callable[[Array, Array], Mapping[str, Any]] | None = None,
    sensor: Function | None = None,
    state: ControllerState | None = None,
) -> Run:
    """Run a closed loop. Its derivatives reach the controller's weights and model, and the plant.

    Args:
        controller: A `Controller`, or the result of `from_state_space`.
        plant: `plant(x, u, t)` is the state after step t. None stands for the controller's model.
        x0: The plant's first state.
        steps: The number of steps.
        schedule: `schedule(t, x)` is a dict of further keywords for `step`, such as a `reference`.
        sensor: `sensor(x, u, t)` is what the controller measures at step t, when the last input was
            u. By default that is x itself, or for a `Tracker` its model's C x + D u.
        state: The controller's first state; by default `controller.init()`.
    """
    if not isinstance(controller, Controller | Tracker):
        raise TypeError(
            f"controller must be an mpc.Controller or come from mpc.from_state_space, got "
            f"{type(controller).__name__}."
        )
    if not isinstance(steps, numbers.Integral) or isinstance(steps, bool) or steps < 0:
        raise ValueError(
            f"steps must be an integer of at least 0, known before tracing: {steps!r}."
        )
    for name, function in {"plant": plant, "schedule": schedule, "sensor": sensor}.items():
        if function is not None and not callable(function):
            raise TypeError(f"{name} must be a function or None, got {type(function).__name__}.")
    state = controller.init() if state is None else state
    x, u = jnp.atleast_1d(read_array("x0", x0, controller.dtype)), jnp.zeros_like(state.plan.u[0])
    if isinstance(controller, Tracker):
        u = state._z[-len(u) :]  # type: ignore[attr-defined]
    if plant is None or sensor is None:  # Otherwise the plant may have states of its own.
        n = len(controller.model.A) if isinstance(controller, Tracker) else state.plan.x.shape[1]
        x = read_vector("x0", x, x.dtype, n)

    def advance(now: _Loop, t: Array) -> tuple[_Loop, Run]:
        fields = {} if schedule is None else schedule(t, now.x)
        if not isinstance(fields, Mapping):
            raise TypeError(f"schedule must return a dict, got {type(fields).__name__}.")
        measured = None if sensor is None else sensor(now.x, now.u, t)
        if isinstance(controller, Tracker):
            state, record = _track(controller, now, measured, fields)
            model: Function = controller.model.next_state
        else:
            state, record = _regulate(controller, now, measured, fields)
            model = functools.partial(controller.predict, **fields)
        x = model(now.x, record.u) if plant is None else plant(now.x, record.u, t)
        x = read_vector("The plant's next state", x, now.x.dtype, len(now.x))
        return _Loop(jnp.asarray(x), record.u, state), dataclasses.replace(record, x=x)

    run = _repeat(advance, _Loop(x, u, state), int(steps))
    return dataclasses.replace(run, x=jnp.concatenate([x[None], run.x]))


def _regulate(
    controller: Controller, now: _Loop, x: Any, fields: Mapping[str, Any]
) -> tuple[ControllerState, Run]:
    """Take a step. Return the controller's next state, and the step's record."""
    u, state = controller.step(now.state, now.x if x is None else x, **fields)
    problem = controller.problem.replace(**fields) if fields else controller.problem
    on_u = problem.u_bounds and at_stage(problem.u_bounds, 0, u)
    has_models_states = now.x.shape == state.plan.x.shape[1:]
    on_x = at_stage(problem.x_bounds, 1, now.x) if problem.x_bounds and has_models_states else None
    return state, Run(now.x, u, state.status, on_u, on_x)


def _track(
    tracker: Tracker, now: _Loop, y: Any, fields: Mapping[str, Any]
) -> tuple[ControllerState, Run]:
    """`_regulate`, for a controller that measures outputs."""
    y = tracker.model.output(now.x, now.u) if y is None else y
    y = read_vector("y", y, tracker.dtype, len(tracker.model.C))
    u, state = tracker.step(now.state, y, **fields)
    record = Run(
        now.x, u, state.status, tracker.u_bounds and at_stage(tracker.u_bounds, 0, u),
        y=y, reference=state.reference,
        y_bounds=tracker.y_bounds and at_stage(tracker.y_bounds, 0, y), dt=tracker.dt,
    )  # fmt: skip
    return state, record


def _repeat(advance: Callable[[_Loop, Array], tuple[_Loop, Run]], now: _Loop, steps: int) -> Run:
    """Scan the steps. Outside `jit` a Python loop does it: a scan would compile every time."""
    if steps and is_known(now, now.x + 0):  # Inside `jit`, even that sum is traced.
        records = []
        for t in range(steps):
            now, record = advance(now, jnp.int32(t))
            records.append(record)
        return jax.tree.map(_stacked, *records)
    # Inside `shard_map`, the state comes to differ between devices, so it must be marked as such.
    axes = jax.sharding.get_abstract_mesh().manual_axes

    def varying(leaf: Array) -> Array:
        missing = tuple(a for a in axes if a not in jax.typeof(leaf).manual_axis_type.varying)
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    def step(was: _Loop, t: Array) -> tuple[_Loop, Run]:
        new, record = advance(was, t)
        return jax.tree.map(varying, new), record

    return jax.lax.scan(step, jax.tree.map(varying, now), jnp.arange(steps, dtype=np.int32))[1]


def _stacked(*leaves: Array) -> Array:
    return jnp.asarray(np.stack(leaves)) if is_known(leaves) else jnp.stack(leaves)
