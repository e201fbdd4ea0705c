"""`Tracker`: a controller that takes measured outputs and a reference.

It works in the *velocity form* of the plant. Its state z = (v, y, u) holds the change v that the
plant's state will make if the input is held, the outputs y, and the last input u. Its control is
the change of the input. A constant disturbance does not appear in these equations, and z is at rest
wherever v = 0. So the controller comes to rest only where it gains nothing by moving.
"""

import dataclasses
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .. import Bounds, Problem
from ._arrays import is_known, product, read_array, read_vector, within
from ._controller import Controller, ControllerState


class StateSpace(NamedTuple):
    """x_next = A x + B u. The output C x + D u is measured before u changes."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"]

    @property
    def sizes(self) -> tuple[int, int, int]:
        """The lengths of v, y and u."""
        return len(self.A), *self.D.shape  # type: ignore[return-value]

    def next_state(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n"]:
        return product(self.A, x) + product(self.B, u)

    def output(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " p"]:
        return product(self.C, x) + product(self.D, u)

    def as_z(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, " n+p+m"]:
        """Return the z of an undisturbed plant in the state x, whose last input was u."""
        return jnp.concatenate([self.next_state(x, u) - x, self.output(x, u), u])

    def velocity_form(self) -> tuple[Float[Array, "n+p+m n+p+m"], Float[Array, "n+p+m m"]]:
        """Return the matrices by which z and the change of the input give the next z."""
        (n, p, m), (A, B, C, D) = self.sizes, self
        kept = jnp.eye(n + p + m, p + m, -n, A.dtype)
        of_v = jnp.vstack([A, C, jnp.zeros((m, n), A.dtype)])
        direct = jnp.vstack([jnp.zeros_like(B), D, jnp.eye(m, dtype=A.dtype)])
        return jnp.hstack([of_v, kept]), product(of_v, B) + direct


class TrackerState(ControllerState):
    """A `ControllerState` with the filter's prediction. Its plan is in the velocity form."""

    reference: Float[Array, " p"]  # the latest one, for the outputs after the step
    _held: Float[Array, "1 p"]  # the reference for a step that is given none
    _z: Float[Array, " n+p+m"]  # predicted for the next step
    _awaits_outputs: Bool[Array, ""]  # whether to take the next measurement for y as it is


class Tracker(eqx.Module):
    """An output-feedback controller, made by `from_state_space`.

    `model` is the plant in discrete time, and `controller` plans in its velocity form.
    """

    model: StateSpace
    controller: Controller
    u_bounds: Bounds | None
    y_bounds: Bounds | None
    _gain: Float[Array, "n+p+m p"]  # of the Kalman filter
    offset_free: bool = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the inputs and outputs."""
        return self.model.A.dtype

    def init(self, x: Any = None, u: Any = None) -> TrackerState:
        """Return the state before the first step, given the plant's state and its last input.

        Both are zero by default. But with `offset_free` and no x, the plant is taken to be at rest
        at the first measured outputs.
        """
        (n, p, m), is_at_rest = self.model.sizes, x is None and self.offset_free
        x = read_vector("x", np.zeros(n) if x is None else x, self.dtype, n)
        z = self.model.as_z(x, read_vector("u", np.zeros(m) if u is None else u, self.dtype, m))
        if is_known(z) and not np.isfinite(np.asarray(z)).all():
            raise ValueError("x and u must be finite.")
        z = z.at[:n].set(0) if is_at_rest else z
        inner = self.controller.init((z, None))
        fields = {field.name: getattr(inner, field.name) for field in dataclasses.fields(inner)}
        zero, awaits = jnp.zeros(p, self.dtype), jnp.array(is_at_rest)
        return TrackerState(
            **fields, reference=zero, _held=zero[None], _z=z, _awaits_outputs=awaits
        )

    def step(
        self, state: TrackerState, y: Any, reference: Any = None
    ) -> tuple[Float[Array, " m"], TrackerState]:
        """Take the measured outputs y. Return the input to apply, and the next `state`.

        `reference` is one vector, or a stack whose row j is for the outputs j + 1 steps from now.
        Its last row holds from then on, also for later steps that are given none. At first it is
        zero. If y is not finite, the step fails and follows its plan.
        """
        if not isinstance(state, TrackerState):
            raise TypeError(f"state must come from init or step, got {type(state).__name__}.")
        y = read_vector("y", y, self.dtype, self.model.sizes[1])
        cache = state._factorization  # It does not change, so it need not be copied.
        stack = state._held if reference is None else self._as_stack(reference)
        u, state = _compiled_step(self, state, y, stack)
        return u, dataclasses.replace(state, _factorization=cache)

    def _as_stack(self, reference: Any) -> Float[Array, "steps p"]:
        """Return a reference as a stack of at least one row."""
        array, p = read_array("reference", reference, self.dtype), self.model.sizes[1]
        stack = array[:, None] if array.ndim == 1 and p == 1 else array
        if stack.shape in ((), (p,)):
            stack = stack.reshape(1, -1) + np.zeros((1, p), self.dtype)  # NumPy data stay NumPy.
        if stack.ndim != 2 or stack.shape[1] != p or len(stack) == 0:
            raise ValueError(f"reference has shape {array.shape}, expected ({p},) or (steps, {p}).")
        return stack


@jax.jit
def _compiled_step(
    tracker: Tracker, state: TrackerState, y: Array, reference: Array
) -> tuple[Array, TrackerState]:
    (n, p, m), problem = tracker.model.sizes, tracker.controller.problem
    assert isinstance(problem, Problem)

    # Correct the prediction by the measurement.
    is_measured, outputs = jnp.all(jnp.isfinite(y)), slice(n, n + p)
    surprise = jnp.where(is_measured, y - state._z[outputs], 0)
    gain = jnp.where(state._awaits_outputs, jnp.eye(n + p + m, p, -n, y.dtype), tracker._gain)
    z = state._z + product(gain, surprise)

    # Plan. Stage 0 has no freedom in its outputs, so any reference will do there.
    rows = np.clip(np.arange(problem.horizon + 1) - 1, 0, len(reference) - 1)
    goal = problem.tracking(x=jnp.pad(reference[rows], ((0, 0), (n, m))))
    is_estimated = is_measured & jnp.all(jnp.isfinite(tracker._gain))
    _, state = tracker.controller.step(
        state, jnp.where(is_estimated, z, np.nan), q=goal.q, q_N=goal.q_N
    )

    # Predict, with the input that is really applied. After an overflow, start again from rest.
    u = within(tracker.u_bounds, state.plan.x[1, n + p :])
    z = tracker.controller.predict(z, u - z[n + p :])
    is_lost = ~jnp.all(jnp.isfinite(z))
    return u, dataclasses.replace(
        state, reference=reference[0], _held=reference[-1:],
        _z=jnp.where(is_lost, 0, z).at[n + p :].set(u),
        _awaits_outputs=state._awaits_outputs & ~is_measured | is_lost & tracker.offset_free,
        _factorization=None,
    )  # fmt: skip
