"""`from_state_space` on textbook plants. Most have 2 states, 1 input and 1 output."""

import dataclasses

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from scipy.sparse import csr_array
from scipy.sparse.linalg import spsolve

import clqr_jax as clqr
from clqr_jax import Status, mpc
from clqr_jax.examples import four_tanks

DT, N = 0.2, 20
LAG = control.ss(control.tf([2], [2, 3, 1]))
PLANTS = {
    "lag": LAG,
    "integrating": control.ss(control.tf([1], [1, 1, 0])),
    "double integrator": control.ss(control.tf([1], [1, 0, 0])),
    "unstable": control.ss(control.tf([1], [1, 0, -1])),
    "inverse response": control.ss(control.tf([-1, 1], [2, 3, 1])),
    "feedthrough": control.ss(control.tf([1, 1, 2], [2, 3, 1])),
}


def sampled(system):
    return control.ssdata(control.c2d(system, DT))


def closed_loop(tracker, system, reference, steps=350, gain=1.0, push=0.0, bias=0.0):
    """Run by hand, on a plant with a wrong gain, a disturbed input and a biased sensor."""
    (A, B, C, D), state = sampled(system), tracker.init()
    x, u, log = np.zeros(len(A)), np.zeros(B.shape[1]), []
    for t in range(steps):
        y = C @ x + D @ (gain * u + push) + bias
        u, state = tracker.step(state, y, reference(t) if callable(reference) else reference)
        assert state.status == Status.SOLVED
        u = np.asarray(u)
        x = A @ x + B @ (gain * u + push)
        log.append((y, u))
    return tuple(map(np.array, zip(*log, strict=True)))


def limited(system, **options):
    return mpc.from_state_space(system, DT, horizon=N, u_bounds=(-3, 3), **options)


@pytest.mark.parametrize("gain", [0.8, 1.25])
@pytest.mark.parametrize("name", PLANTS)
def test_no_lasting_error(name, gain):
    y, u = closed_loop(limited(PLANTS[name]), PLANTS[name], 1.0, gain=gain, push=0.2, bias=0.1)
    assert_allclose(y[-5:], 1, atol=1e-6)
    assert np.abs(u).max() <= 3


def test_without_offset_free_only_an_exact_model_reaches_the_reference():
    tracker = limited(LAG, offset_free=False)
    assert_allclose(closed_loop(tracker, LAG, 1.0)[0][-1], 1, atol=1e-8)
    assert 0.01 < 1 - closed_loop(tracker, LAG, 1.0, gain=0.7)[0][-1, 0] < 0.3


def test_every_form_of_a_system_gives_the_same_controller():
    A, B, C, D = sampled(LAG)
    forms = [
        (scipy.signal.StateSpace(LAG.A, LAG.B, LAG.C, LAG.D), DT),
        (scipy.signal.StateSpace(A, B, C, D, dt=DT), None),
        (control.c2d(LAG, DT), DT),
        (control.ss(A, B, C, D, True), None),
        ((A, B, C), None),
        ((A.tolist(), B[:, 0], C[0], 0), DT),
    ]
    expected = closed_loop(limited(LAG), LAG, 1.0, 10, gain=1.2)[1]
    for system, dt in forms:
        tracker = mpc.from_state_space(system, dt, horizon=N, u_bounds=(-3, 3))
        assert_allclose(closed_loop(tracker, LAG, 1.0, 10, gain=1.2)[1], expected, atol=1e-10)


@pytest.mark.parametrize("name", ["unstable", "feedthrough"])
def test_a_short_horizon_acts_like_a_long_preview(name):
    """The terminal cost stands for the 400 steps of a least-squares problem in the inputs."""
    (A, B, C, D), ramp, steps = sampled(PLANTS[name]), np.linspace(0, 0.1, 8), 400
    tracker = limited(PLANTS[name], output_weight=2, rate_weight=0.5)
    _, u = closed_loop(tracker, PLANTS[name], lambda t: ramp[min(t, 7) :], 12)

    each, before, change = np.eye(steps), np.eye(steps, k=-1), np.eye(steps) - np.eye(steps, k=-1)
    dynamics = np.hstack([np.kron(each, np.eye(2)) - np.kron(before, A), -np.kron(each, B)])
    outputs = np.hstack([np.kron(each, C), np.kron(each, D)])
    H = 2 * outputs.T @ outputs + scipy.linalg.block_diag(
        0 * np.eye(2 * steps), change.T @ change / 2
    )
    slope = 2 * outputs.T @ np.pad(ramp, (0, steps - 8), "edge")
    kkt = np.block([[H, dynamics.T], [dynamics, np.zeros((2 * steps, 2 * steps))]])
    expected = spsolve(csr_array(kkt), np.append(slope, np.zeros(2 * steps)))[2 * steps :]
    assert_allclose(u[:, 0], expected[:12], atol=1e-8)


def test_the_filter_is_kalmans():
    (A, B, C, _), W, V = sampled(LAG), np.array([[0.02, 0.01], [0.01, 0.03]]), 0.1
    tracker = limited(LAG, offset_free=False, process_noise=W, sensor_noise=V)
    P = scipy.linalg.solve_discrete_are(A.T, C.T, W, V)
    x, state = np.zeros(2), tracker.init()
    for y in np.random.default_rng(0).standard_normal((6, 1)):
        x = x + P @ C.T @ (y - C @ x) / (C @ P @ C.T + V)[0]
        u, state = tracker.step(state, y)
        assert_allclose(state.plan.x[0, 2:3], C @ x, atol=1e-10)
        x = A @ x + B @ np.asarray(u)


def test_the_default_filter_does_not_depend_on_units():
    T = np.diag([1e3, 1e-2])
    other = control.ss(T @ LAG.A @ np.linalg.inv(T), T @ LAG.B, 100 * LAG.C @ np.linalg.inv(T), 0)
    y, u = closed_loop(limited(other, output_weight=1e-4), other, 100.0, 30, 1.3, 0.2)
    expected = closed_loop(limited(LAG), LAG, 1.0, 30, 1.3, 0.2)
    assert_allclose(np.hstack([y / 100, u]), np.hstack(expected), atol=1e-8)


def test_limits_on_rates_and_outputs():
    system = PLANTS["feedthrough"]
    tracker = limited(system, rate_bounds=(-0.05, 0.05), y_bounds=(None, 0.8))
    y, u = closed_loop(tracker, system, 1.0)
    changes = np.diff(u, axis=0, prepend=0)
    assert np.abs(changes).max() == pytest.approx(0.05, abs=1e-12)
    # A penalty of 1000 yields to a pull of 0.2 from each of at most N steps.
    assert max(y.max(), (y + system.D[0, 0] * changes).max()) < 0.8 + N * 0.2 / 1000
    # At rest, the two penalties of 1000 each balance the pull of the reference.
    assert_allclose(y[-1], (1 + 2000 * 0.8) / 2001, atol=2e-5)

    # A tuple is soft, and a `Bounds` without a penalty is hard.
    beyond = tracker.step(tracker.init(), 2.0, 1.0)
    assert (beyond[0], beyond[1].status) == (pytest.approx(-0.05), Status.SOLVED)
    hard = clqr.Bounds(upper=0.8, linear_penalty=np.inf, quadratic_penalty=0.0)
    tracker = limited(system, rate_bounds=(-0.05, 0.05), y_bounds=hard)
    u, state = tracker.step(tracker.init(u=0.5), 2.0, 1.0)
    assert (u, state.status) == (0.5, Status.INFEASIBLE)


def test_more_inputs_than_outputs():
    system = control.ss([[-1, 0], [0, -0.3]], np.diag([1, 0.6]), [[1, 1]], 0)
    tracker = mpc.from_state_space(system, DT, horizon=N)
    assert_allclose(closed_loop(tracker, system, 1.0, gain=1.3, push=0.2)[0][-1], 1, atol=1e-6)

    # An input's weight shares the work out: this is the least steady cost, with gains 1 and 2.
    tracker = mpc.from_state_space(system, DT, horizon=100, input_weight=[0.1, 0.05])
    best = np.linalg.solve(np.outer([1, 2], [1, 2]) + np.diag([0.1, 0.05]), [1, 2])
    assert_allclose(closed_loop(tracker, system, 1.0)[1][-1], best, atol=2e-3)


def test_more_outputs_than_inputs():
    rates = [[0, 0, 1, 0], [0, 0, 0, 1], [0, -1, 0, 0], [0, 11, 0, 0]]
    cart_pole = control.ss(rates, [[0], [0], [1], [-1]], np.eye(2, 4), 0)
    tracker = mpc.from_state_space(cart_pole, DT, horizon=4)
    assert_allclose(closed_loop(tracker, cart_pole, [1, 0], push=0.1)[0][-1], [1, 0], atol=1e-6)


def test_a_lost_measurement_is_bridged():
    tracker = limited(LAG)
    C, schedule = sampled(LAG)[2], lambda t, x: {"reference": 1.0}
    whole = mpc.simulate(tracker, None, np.zeros(2), 12, schedule=schedule)

    def sensor(x, u, t):
        return jnp.where((t == 3) | (t == 4), np.nan, C @ x)

    run = mpc.simulate(tracker, None, np.zeros(2), 12, schedule=schedule, sensor=sensor)
    assert np.flatnonzero(run.failed).tolist() == [3, 4]
    assert_allclose(run.u, whole.u, atol=1e-8)
    assert_allclose(whole.u, closed_loop(tracker, LAG, 1.0, 12)[1], atol=1e-10)
    u, state = tracker.step(tracker.init(u=1.0), np.nan, 1.0)
    assert (u, state.status, state.failures) == (1, Status.NOT_FINITE, 1)


def test_the_gradient_reaches_the_weights_the_filter_and_the_model():
    A, B, C, _ = sampled(LAG)

    def cost(at):
        tracker = mpc.from_state_space(
            (A, at[0] * B, C), horizon=N, rate_weight=at[1], sensor_noise=at[2], process_noise=0.1
        )
        run = mpc.simulate(
            tracker, lambda x, u, t: A @ x + B @ (u + 0.3), np.zeros(2), 20,
            schedule=lambda t, x: {"reference": 1.0},
        )  # fmt: skip
        return jnp.sum((run.y - 1) ** 2) + jnp.sum(run.u**2)

    both, at = jax.jit(jax.value_and_grad(cost)), np.array([1.2, 0.3, 0.5])
    expected = [(both(at + h)[0] - both(at - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert_allclose(both(at)[1], expected, rtol=1e-5)


def test_a_weight_of_zero_has_its_one_sided_slope():
    def terminal(weight):
        return limited(LAG, input_weight=weight).controller.problem.Q_N.trace()

    both = jax.jit(jax.value_and_grad(terminal))
    assert_allclose(both(0.0)[1], (both(1e-7)[0] - both(0.0)[0]) / 1e-7, rtol=1e-4)
    assert_allclose(both(0.0)[0], terminal(1e-12), rtol=1e-8)
    assert_allclose(jax.grad(terminal)(0.0), both(0.0)[1], rtol=1e-8)  # without `jit`


def test_the_reference_holds_and_the_filter_recovers_from_an_overflow():
    tracker = limited(LAG)
    _, state = tracker.step(tracker.init(u=0.5), 1.0, [0.0, 1.0])
    assert tracker.step(state, 1.0)[0] == tracker.step(state, 1.0, 1.0)[0]
    state = dataclasses.replace(state, _z=state._z + np.inf)
    for status in Status.NOT_FINITE, Status.SOLVED:
        u, state = tracker.step(state, 1.0)
        assert (abs(u) <= 3, state.status) == (True, status)
    with pytest.raises(ValueError, match="must be finite"):
        tracker.init(u=np.nan)


def test_four_tanks_have_johanssons_time_constants_and_gains():
    tanks = four_tanks()
    assert_allclose(-1 / np.diag(tanks.A), [62, 90, 23, 30], atol=1)  # He gives whole seconds.
    gains = -tanks.C @ np.linalg.solve(tanks.A, tanks.B) / 2  # His sensors give 0.5 V/cm.
    assert_allclose(gains, [[2.6, 1.5], [1.4, 2.8]], atol=0.05)


@pytest.mark.parametrize(
    ("system", "options", "words"),
    [
        ((np.diag([0.5, 1.1]), [1, 1], [1, 0]), {}, "cannot be observed: it has a mode"),
        ((np.diag([0.5, 1.1]), [1, 0], [1, 1]), {}, "cannot be stabilised"),
        (control.ss(control.tf([1, 0], [1, 3, 2])), {}, "disturbance at its inputs cannot be"),
        (LAG, {"dt": None}, "dt is required"),
        (LAG, {"dt": -1}, "dt must be a positive"),
        (control.c2d(LAG, 0.5), {}, "step of 0.5"),
        (control.tf([1], [1, 1]), {}, "control.ss"),
        ((np.eye(2), np.ones((3, 1)), [1, 0]), {}, r"B has shape \(3, 1\)"),
        ((np.eye(2), [1, np.nan], [1, 0]), {}, "B is not finite"),
        (LAG, {"output_weight": [1, 2]}, "output_weight has shape"),
        (LAG, {"ubounds": (0, 1)}, "ubounds is no argument"),
        (LAG, {"rate_weight": -1}, "rate_weight must be"),
        (LAG, {"y_bounds": ([0, 0], 1)}, "y_bounds has shape"),
        (LAG, {"rate_bounds": (1, -1)}, "rate_bounds has NaN, or a lower"),
    ],
)
def test_faults_are_named(system, options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        mpc.from_state_space(system, **{"dt": DT, "horizon": N} | options)


def test_wrong_shapes_of_a_step():
    tracker = limited(LAG)
    with pytest.raises(ValueError, match=r"y has shape \(2,\)"):
        tracker.step(tracker.init(), [1, 2], 0)
    with pytest.raises(ValueError, match=r"reference has shape \(4, 2\)"):
        tracker.step(tracker.init(), 1, np.ones((4, 2)))
