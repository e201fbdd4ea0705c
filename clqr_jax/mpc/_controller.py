"""`Controller`: plans at every step, and follows its last plan when that fails."""

import dataclasses
import inspect
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .. import NonlinearProblem, Problem, Solution, Status, factor, solve, sqp
from ._arrays import product, read_array, read_vector, within

AnyProblem = Problem | NonlinearProblem

_FACTORED = {"A", "B", "Q", "M", "R", "C", "D", "E", "Q_N", "E_N", "softness"}
_RESERVED = {
    "guess": "Pass it to init.",
    "warm_start": "Pass its states and controls to init.",
    "factorization": "The controller factors its problem itself.",
}


class ControllerState(eqx.Module):
    """What a controller remembers between steps. Its arrays have fixed shapes.

    `plan` is the plan in use, whose stage 0 is the latest step. Until a step has succeeded, it
    holds only the guess, and is not `usable`. `status` is that of the latest step, and `failures`
    counts the failed steps in a row.
    """

    plan: Solution
    status: Int[Array, ""]
    failures: Int[Array, ""]
    _has_started: Bool[Array, ""]
    _has_states: Bool[Array, ""]  # whether `plan.x` is from a plan or a guess
    _factorization: Any


State = TypeVar("State", bound=ControllerState)


class Controller(eqx.Module):
    """Model predictive control: solve `problem` from each measured state, and apply its first u.

    Args:
        problem: A linear or nonlinear problem. Each step replaces its `x0`.
        iterations: If given, a nonlinear problem is planned by `sqp`, and not by `solve`.
        **options: Further arguments of that solver. `throw` is false by default.
    """

    problem: AnyProblem
    iterations: int | None = eqx.field(static=True)
    _array_options: dict[str, Array]
    _other_options: tuple[tuple[str, Any], ...] = eqx.field(static=True)

    def __init__(self, problem: AnyProblem, iterations: int | None = None, **options: Any) -> None:
        if not isinstance(problem, AnyProblem):
            raise TypeError(
                f"problem must be a Problem or a NonlinearProblem, got {type(problem).__name__}. "
                "For a state-space model, use mpc.from_state_space."
            )
        if problem.horizon == 0 or problem.x0 is None:
            raise ValueError("problem needs an x0, which each step replaces, and at least 1 stage.")
        for name in _RESERVED.keys() & options.keys():
            raise ValueError(f"{name} is not an option of a Controller. {_RESERVED[name]}")
        solver = solve if iterations is None else sqp
        for name in options.keys() - inspect.signature(solver).parameters.keys():  # type: ignore[arg-type]
            raise TypeError(f"{name} is no argument of the controller, nor of {solver.__name__}.")
        self.problem, self.iterations = problem, iterations
        self._array_options = {k: v for k, v in options.items() if eqx.is_array(v)}
        self._other_options = tuple((k, v) for k, v in options.items() if not eqx.is_array(v))

    @property
    def dtype(self) -> np.dtype:
        """The floating type of the states and controls."""
        return self.problem.A.dtype if isinstance(self.problem, Problem) else self.problem.dtype

    def init(self, guess: tuple[Any, Any] | Solution | None = None) -> ControllerState:
        """Return the state before the first step. Nothing is solved yet.

        `guess` is a pair (x, u) as in `solve`, or a `Solution`. A nonlinear problem's first plan
        starts from it, and any controller follows its controls until it has found a plan.
        """
        shapes = jax.eval_shape(lambda: self._plan(self.problem))
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        guess = (guess.x, guess.u) if isinstance(guess, Solution) else guess or (None, None)
        if not isinstance(guess, tuple | list) or len(guess) != 2:
            raise TypeError(f"guess must be a pair (x, u), got {type(guess).__name__}.")

        def stack(name: str, value: Any, like: Array) -> Array:
            own = 0 if value is None else value
            return jnp.broadcast_to(
                read_array(name, own, like.dtype, like.shape, like.shape[1:], ()), like.shape
            )

        x, u = map(stack, ("The guess for x", "The guess for u"), guess, (blank.x, blank.u))
        status, factorization = jnp.int32(Status.INACCURATE), None
        if isinstance(self.problem, Problem):
            options = {k: v for k, v in self._options.items() if k in ("method", "rank_tol")}
            factorization = factor(self.problem, **options)
        plan = dataclasses.replace(blank, x=x, u=u, status=status)
        flags = jnp.array(False), jnp.array(guess[0] is not None)
        return ControllerState(plan, status, jnp.int32(0), *flags, factorization)

    def step(self, state: State, x: Any, **fields: Any) -> tuple[Float[Array, " m"], State]:
        """Plan from the measured state x. Return the control to apply, and the next `state`.

        `fields` replace the problem's for this step. If no usable plan is found, the control is the
        next one of the last plan. It is always finite, and within the hard `u_bounds`.
        """
        if not isinstance(state, ControllerState):
            raise TypeError(f"state must come from init or step, got {type(state).__name__}.")
        if "x0" in fields:
            raise ValueError("x0 cannot be replaced: it is the measured state x.")
        x = read_vector("x", x, self.dtype, state.plan.x.shape[-1])
        problem = self.problem.replace(**fields) if fields else self.problem
        if fields and _outline(problem) != _outline(self.problem):
            raise ValueError(
                "A step cannot change the horizon, or add or remove a kind of bound. To switch a "
                "bound on and off, give it to the controller's problem, and make it infinite."
            )
        # A nonlinear model is not compiled here, so that a step sees any change in its functions.
        advance = _compiled_advance if isinstance(problem, Problem) else _advance
        cache = state._factorization if _FACTORED.isdisjoint(fields) else None
        own = eqx.tree_at(lambda own: own.problem, self, problem) if fields else self
        u, changes = advance(own, dataclasses.replace(state, _factorization=cache), x)
        return u, dataclasses.replace(state, **changes)

    def predict(self, x: Float[Array, " n"], u: Float[Array, " m"], **fields: Any) -> Array:
        """Return the next state according to stage 0 of the model, with these `fields` replaced."""
        p = self.problem.replace(**fields) if fields else self.problem
        if isinstance(p, NonlinearProblem):
            return p.dynamics(x, u, jnp.int32(0), p.args)
        A, B = (matrix[0] if matrix.ndim == 3 else matrix for matrix in (p.A, p.B))
        return product(A, x) + product(B, u) + (p.c[0] if p.c.ndim == 2 else p.c)

    @property
    def _options(self) -> dict[str, Any]:
        return {"throw": False} | dict(self._other_options) | self._array_options

    def _plan(self, problem: AnyProblem, **start: Any) -> Solution:
        if self.iterations is None:
            return solve(problem, **self._options, **start)
        return sqp(problem, self.iterations, **self._options, **start)  # type: ignore[arg-type]


def _outline(problem: AnyProblem) -> tuple:
    kinds = "u_bounds", "x_bounds", "g_bounds", "g_N_bounds"
    return problem.horizon, [getattr(problem, kind) is None for kind in kinds]


def _select(condition: Bool[Array, ""], chosen: Solution, other: Solution) -> Solution:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def _advance(controller: Controller, state: ControllerState, x: Array) -> tuple[Array, dict]:
    """Return the control, and the fields of the state that change."""
    problem = controller.problem.replace(x0=x)
    last = _select(state._has_started, state.plan.shifted(), state.plan)
    if isinstance(problem, Problem):
        new = controller._plan(problem, warm_start=last, factorization=state._factorization)
    else:
        guess = jnp.where(state._has_states, last.x, x[None]), last.u
        new = controller._plan(problem, warm_start=last, guess=guess)
    if jax.tree.structure(new) != jax.tree.structure(last):  # type: ignore[operator]
        raise ValueError("state is from a controller with another kind of problem or solver.")
    plan = _select(new.usable, new, last)
    return within(problem.u_bounds, plan.u[0]), {
        "plan": plan,
        "status": new.status,
        "failures": jnp.where(new.usable, 0, state.failures + 1),
        "_has_started": jnp.array(True),
        "_has_states": state._has_states | new.usable,
    }


_compiled_advance = jax.jit(_advance)
