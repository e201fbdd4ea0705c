"""The four-tank plant under `mpc`: a step beside do-mpc's, and `simulate` beside a loop by hand."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import clqr_jax as clqr
from clqr_jax import mpc
from clqr_jax.examples import four_tanks

from .measure import Row, alternate, clock, row

N, STEPS, LIMIT, RATE_WEIGHT = 30, 100, 3.0, 0.1
REFERENCE = np.array([4.0, 1.0])

Policy = Callable[[np.ndarray], np.ndarray]  # from the plant's state to its input


def _ours(tracker: mpc.Tracker) -> Policy:
    state, C = tracker.init(), np.asarray(tracker.model.C)

    def step(x: np.ndarray) -> np.ndarray:
        nonlocal state
        u, state = tracker.step(state, C @ x, REFERENCE)
        return np.asarray(u)

    return step


def _do_mpc(tracker: mpc.Tracker) -> Policy:
    """Pose the same problem. do-mpc is given the whole state, so it needs no filter."""
    with warnings.catch_warnings(action="ignore"):  # It lists the optional features that it lacks.
        import casadi
        import do_mpc

    A, B, C, _ = map(np.asarray, tracker.model)
    model = do_mpc.model.Model("discrete")
    x, last = (model.set_variable("_x", name, (size, 1)) for name, size in (("x", 4), ("last", 2)))
    u = model.set_variable("_u", "u", (2, 1))
    model.set_rhs("x", A @ x + B @ u)
    model.set_rhs("last", u)
    model.setup()

    # Its rate penalty is built in. The last input is a state only for the terminal cost.
    x, last = model.x["x"], model.x["last"]
    error, controller = C @ x - REFERENCE, do_mpc.controller.MPC(model)
    z, Q_N = casadi.vertcat(A @ x + B @ last - x, error, last), tracker.controller.problem.Q_N  # type: ignore[union-attr]
    controller.settings.n_horizon, controller.settings.t_step = N, tracker.dt
    controller.settings.supress_ipopt_output()
    controller.set_objective(lterm=casadi.sumsqr(error), mterm=z.T @ np.asarray(Q_N) @ z)
    controller.set_rterm(u=RATE_WEIGHT)
    controller.bounds["lower", "_u", "u"], controller.bounds["upper", "_u", "u"] = -LIMIT, LIMIT
    controller.setup()
    controller.set_initial_guess()
    return lambda x: controller.make_step(np.append(x, controller.u0.cat)).ravel()


def _in_python(tracker: mpc.Tracker, policy: Policy) -> tuple[float, np.ndarray]:
    """Run the loop step by step. Return the mean time of a step, and the inputs."""
    (A, B), x, inputs = map(np.asarray, tracker.model[:2]), np.zeros(4), []
    start = time.perf_counter()
    for _ in range(STEPS):
        inputs.append(policy(x))
        x = A @ x + B @ inputs[-1]
    return (time.perf_counter() - start) / STEPS, np.array(inputs)


def _simulated(problem: clqr.Problem) -> jax.Array:
    return mpc.simulate(mpc.Controller(problem), None, problem.x0, STEPS).u


def _by_hand(problem: clqr.Problem) -> jax.Array:
    factorization = clqr.factor(problem)

    def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
        options: dict[str, Any] = {"warm_start": carry[1].shifted(), "factorization": factorization}
        plan = clqr.solve(problem.replace(x0=carry[0]), throw=False, **options)
        return (problem.A @ carry[0] + problem.B @ plan.u[0], plan), plan.u[0]

    shapes = jax.eval_shape(lambda: clqr.solve(problem, throw=False))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    return jax.lax.scan(step, (problem.x0, blank), length=STEPS)[1]


def rows() -> Iterator[Row]:
    """Time both, and check that the closed loops agree."""
    options: dict[str, Any] = {"rate_weight": RATE_WEIGHT, "u_bounds": (-LIMIT, LIMIT)}
    tracker = mpc.from_state_space(four_tanks(), 3.0, horizon=N, **options)
    ours, theirs = (_in_python(tracker, make(tracker))[1] for make in (_ours, _do_mpc))
    if (gap := np.abs(ours - theirs).max()) > 1e-4 or np.abs(ours).max() != LIMIT:
        raise RuntimeError(f"The inputs differ from do-mpc's by {gap}, or never reach their limit.")
    result = alternate(
        lambda: _in_python(tracker, _ours(tracker))[0],
        lambda: _in_python(tracker, _do_mpc(tracker))[0],
        3,
    )
    yield row("a step of the four tanks, from Python", f"do-mpc, within {gap:.0e}", result, 0.2)

    A, B, C, _ = tracker.model
    problem = clqr.Problem(
        A=A, B=B, Q=C.T @ C, R=0.01, x0=[8, -4, 0, 0], horizon=N, u_bounds=(-LIMIT, LIMIT)
    )
    loops = jax.jit(_simulated), jax.jit(_by_hand)
    if not np.allclose(loops[0](problem), loops[1](problem)):
        raise RuntimeError("simulate and the loop by hand disagree.")
    result = alternate(clock(loops[0], problem), clock(loops[1], problem))
    yield row(f"simulate, {STEPS} steps", "a scan by hand, with a factorization", result, 1.1)
