"""`Controller` and `simulate`, against loops over an independent QP solver."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.extend import core
from numpy.testing import assert_allclose, assert_array_equal

import clqr_jax as clqr
from clqr_jax import Status, mpc

A, B, N = np.array([[1.0, 0.1], [0.0, 1.0]]), np.array([[0.005], [0.1]]), 12
START, STEPS = np.array([1.0, 0.0]), 25


def cart(weight=1.0, gain=1.0, **fields):
    given = {"Q": weight * jnp.eye(2), "R": 0.1, "Q_N": 5, "u_bounds": (-1.0, 1.0)} | fields
    return clqr.Problem(A=A, B=gain * B, x0=START, horizon=N, **given)


def forces(x, weight, gain, limit=1.0):
    """The condensed problem, by SciPy's bounded least squares."""
    powers = [np.linalg.matrix_power(A, i) for i in range(N + 1)]
    effects = np.block(
        [[gain * powers[max(i - j, 0)] @ B * (j <= i) for j in range(N)] for i in range(N)]
    )
    roots = np.sqrt(np.repeat([weight] * (N - 1) + [5], 2))
    matrix = np.vstack([roots[:, None] * effects, 0.1**0.5 * np.eye(N)])
    target = np.append(-roots * (np.vstack(powers[1:]) @ x), np.zeros(N))
    return scipy.optimize.lsq_linear(matrix, target, (-limit, limit), "bvls", tol=1e-14).x


def first_force(*given):
    return forces(*given)[:1]


def by_hand(weight, gain, true_gain):
    x, u = [START], []
    for _ in range(STEPS):
        u.append(first_force(x[-1], weight, gain))
        x.append(A @ x[-1] + true_gain * B @ u[-1])
    return np.array(x), np.array(u)


def loop(weight, gain, true_gain):
    controller = mpc.Controller(cart(weight, gain))
    return mpc.simulate(controller, lambda x, u, t: A @ x + true_gain * B @ u, START, STEPS)


def test_a_closed_loop_matches_an_independent_one():
    run, (x, u) = loop(2.0, 1.0, 0.8), by_hand(2.0, 1.0, 0.8)
    assert 2 < np.sum(np.abs(run.u) == 1) < STEPS
    assert_allclose(run.x, x, atol=1e-9)
    assert_allclose(run.u, u, atol=1e-9)
    assert_array_equal(run.status, np.zeros(STEPS))


def test_the_gradients_of_a_batch_reach_the_weights_the_model_and_the_plant():
    def cost(x, u):
        return (x**2).sum() + (u**2).sum()

    def ours(at):
        run = loop(*at)
        return cost(run.x, run.u)

    points = np.array([[2.0, 1.0, 0.8], [0.7, 1.2, 1.1]])
    for at, found in zip(points, jax.jit(jax.vmap(jax.grad(ours)))(points), strict=True):
        ends = [[cost(*by_hand(*(at + h))) for h in (step, -step)] for step in 1e-6 * np.eye(3)]
        assert_allclose(found, np.subtract(*np.transpose(ends)) / 2e-6, rtol=1e-5)


def test_failed_steps_follow_the_last_plan():
    controller = mpc.Controller(cart())
    _, good = controller.step(controller.init(), START)
    state = good
    for count in range(1, N + 3):
        u, state = controller.step(state, [np.nan, 0])
        assert u == good.plan.u[min(count, N - 1)]
        assert (state.status, state.failures, state.plan.ok) == (Status.NOT_FINITE, count, True)
    u, state = controller.step(state, [0.1, 0])
    assert_allclose(u, first_force(np.array([0.1, 0]), 1, 1), atol=1e-9)
    assert (state.status, state.failures) == (Status.SOLVED, 0)


def test_a_failed_step_keeps_within_its_own_bounds():
    controller = mpc.Controller(cart())
    u, state = controller.step(controller.init(), [np.inf, 0], u_bounds=(0.25, 1.0))
    assert (u, state.failures, state.plan.usable) == (0.25, 1, False)
    u, state = controller.step(controller.init((None, -7.0)), [np.nan, 0])
    assert u == -1
    _, state = controller.step(state, START)
    assert controller.step(state, [np.nan, 0], u_bounds=(-0.5, 0.5))[0] == -0.5


def test_a_schedule_replaces_fields_for_one_step():
    def schedule(t, x):
        t = t.astype(float)
        limit = 0.5 + 0.1 * t
        return {"u_bounds": (-limit, limit), "Q": (1.0 + t) * jnp.eye(2)}

    run = mpc.simulate(mpc.Controller(cart()), None, START, 6, schedule=schedule)
    for t in range(6):
        assert_allclose(run.u[t], first_force(run.x[t], 1 + t, 1, 0.5 + 0.1 * t), atol=1e-9)
        assert_allclose(run.x[t + 1], A @ run.x[t] + B @ run.u[t])
    assert_allclose(run.u_bounds.upper[:, 0], 0.5 + 0.1 * np.arange(6))


def test_a_state_from_another_model_cannot_change_the_answer():
    stale = mpc.Controller(cart(gain=3.0)).init()
    u, _ = mpc.Controller(cart()).step(stale, [0.1, 0])
    assert_allclose(u, first_force(np.array([0.1, 0]), 1, 1), atol=1e-9)


def test_a_step_factors_only_in_a_branch_for_changed_matrices():
    def sure_to_run(jaxpr):
        for equation in jaxpr.eqns:
            yield equation.params.get("name")
            is_branch = equation.primitive.name == "cond"
            for inner in () if is_branch else core.jaxprs_in_params(equation.params):
                yield from sure_to_run(inner)

    controller = mpc.Controller(cart())
    state = controller.init()
    assert "relax" in set(sure_to_run(jax.make_jaxpr(controller.init)().jaxpr))
    assert "relax" not in set(sure_to_run(jax.make_jaxpr(controller.step)(state, START).jaxpr))


@pytest.mark.quick
def test_without_bounds_it_is_the_linear_law():
    problem = cart(u_bounds=None)
    run = mpc.simulate(mpc.Controller(problem), None, START, 3)
    assert_allclose(run.u, [first_force(x, 1, 1, np.inf) for x in run.x[:-1]], atol=1e-9)
    assert_array_equal(pickle.loads(pickle.dumps(run)).x, run.x)


@pytest.mark.parametrize("iterations", [None, 1])
def test_a_nonlinear_problem(iterations):
    problem = clqr.NonlinearProblem(
        dynamics=lambda x, u, i, gain: A @ x + gain * B @ u,
        cost=lambda x, u, i, gain: (x @ x + 0.1 * u @ u) / 2,
        terminal_cost=lambda x, gain: 2.5 * x @ x,
        x0=START, horizon=N, control_size=1, u_bounds=(-1.0, 1.0), args=1.0,
    )  # fmt: skip

    def schedule(t, x):  # The model is NaN at step 3.
        return {"args": jnp.where(t == 3, np.nan, 1.5)}

    controller = mpc.Controller(problem, iterations)
    run = jax.jit(
        lambda x0: mpc.simulate(
            controller, lambda x, u, t: A @ x + 1.5 * B @ u, x0, 9, schedule=schedule
        )
    )(START)
    assert_array_equal(run.failed, np.arange(9) == 3)
    assert run.status[0] == (Status.APPROXIMATE if iterations else Status.SOLVED)
    expected = [first_force(x, 1, 1.5) for x in run.x[:-1]]
    expected[3] = forces(run.x[2], 1, 1.5)[1:2]
    assert_allclose(run.u, expected, atol=1e-6)


@pytest.mark.quick
def test_bad_input():
    controller = mpc.Controller(cart(u_bounds=None))
    state = controller.init()
    for call, kind, words in [
        (lambda: mpc.Controller((A, B)), TypeError, "from_state_space"),
        (lambda: mpc.Controller(cart(), guess=(0, 0)), ValueError, "init"),
        (lambda: mpc.Controller(cart(), 1).init(), TypeError, "NonlinearProblem"),
        (lambda: controller.init((None, np.ones(3))), ValueError, "guess for u has shape"),
        (lambda: controller.step(state, np.ones(3)), ValueError, r"x has shape \(3,\)"),
        (lambda: controller.step(START, state), TypeError, "state must come from"),
        (lambda: controller.step(state, START, weight=1), TypeError, "no field 'weight'"),
        (lambda: controller.step(state, START, u_bounds=(0, 1)), ValueError, "cannot change"),
        (lambda: controller.step(state, START, horizon=3), ValueError, "cannot change"),
        (lambda: mpc.simulate(controller, None, np.ones(3), 2), ValueError, "x0 has shape"),
        (lambda: mpc.simulate(controller, None, START, 2.5), ValueError, "steps"),
        (lambda: mpc.simulate(controller, lambda x, u, t: u, START, 1), ValueError, "plant's"),
    ]:
        with pytest.raises(kind, match=words):
            call()
