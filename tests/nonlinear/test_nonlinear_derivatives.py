"""Derivatives of nonlinear solves, against differences of a dense solver's answers."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import plants
import pytest
import scipy.optimize
from plants import EVERYTHING, along, data, direction, reference
from problems import assert_close

import clqr_jax as clqr
from clqr_jax.learning import QuadraticCost, fit


def loss(x, u, objective):
    return jnp.sum(jnp.sin(x)) + jnp.sum(u[:, 0] * u[:, 1]) + objective


def differences(a, change, near, **options):
    """Return the loss and its first two derivatives along a change."""
    h = 1e-4
    f = [float(loss(*reference(along(a, change, k * h), near, **options))) for k in range(-2, 3)]
    return (
        f[2],
        np.dot([1, -8, 0, 8, -1], f) / (12 * h),
        np.dot([-1, 16, -30, 16, -1], f) / (12 * h**2),
    )


def inner(gradient, change):
    return sum(np.vdot(gradient[name], change[name]) for name in change)


def test_gradients_of_a_batch_with_bad_members():
    """The data are closed over. At the zeros of a failure, the logarithm is NaN."""

    def member(shared, own):
        a = shared | own
        closed = {k: lambda *point, f=f: f(*point[:-1], a) for k, f in plants.FUNCTIONS.items()}
        found = clqr.solve(plants.problem(a, args=None, **closed), throw=False)
        return loss(found.x, found.u, found.objective), found

    def total(shared, own):
        losses, found = jax.vmap(member, (None, 0))(shared, own)
        return jnp.sum(losses), found

    run = jax.jit(jax.grad(total, has_aux=True))
    own = {"x0": np.array([[1.5, 0], [np.nan, 0], [1.5, 0]]), "wall": np.array([9.0, 9, -1])}
    for rows in [1, 0], [1, 1]:
        a = data(**EVERYTHING, wall=9) | {
            "on_curve": EVERYTHING["on_curve"][:, :1] * np.array([rows], float)
        }
        gradient, found = run(a, own)
        assert found.status.tolist() == [0, 1, 1]
        change = direction(a) | {"x0": np.zeros(2), "wall": 0.0}
        expected = differences(a, change, (found.x[0], found.u[0]))[1]
        assert inner(gradient, change) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("autodiff", ["reverse", "forward"])
def test_second_derivatives(autodiff):
    a = data(**EVERYTHING)
    change = direction(a, seed=1)

    def f(step):
        found = clqr.solve(plants.problem(along(a, change, step)), autodiff=autodiff, rescue=False)
        return loss(found.x, found.u, found.objective)

    def with_slope(step):
        both = jax.value_and_grad(f)(step) if autodiff == "reverse" else jax.jvp(f, [step], [1.0])
        return both[1], both

    again = jax.grad if autodiff == "reverse" else jax.jacfwd
    second, (value, slope) = jax.jit(again(with_slope, has_aux=True))(0.0)
    expected = differences(a, change, None)
    assert_close([value, slope], list(expected[:2]), 1e-7)
    assert second == pytest.approx(expected[2], rel=1e-4)


def test_soft_bounds_and_a_free_start():
    """With no kink at the bound, the penalty is a smooth cost of the room that is left."""
    a = data(**EVERYTHING | {"x_lower": [0.5, -0.3], "x_upper": [9, 9], "powers": [0.2, 0.1, 0, 0]})

    def f(a):
        sides = {
            "u_bounds": (a["u_lower"], a["u_upper"]),
            "g_bounds": (None, 0),
            "g_N_bounds": (None, 0),
        }
        x_lower = jnp.tile(a["x_lower"], (plants.N + 1, 1)).at[0].set(-np.inf)
        sides["x_bounds"] = x_lower, a["x_upper"]
        soft = {name: clqr.Bounds(*pair, quadratic_penalty=30) for name, pair in sides.items()}
        found = clqr.solve(plants.problem(a, x0=None, state_size=2, **soft), rescue=False)
        return loss(found.x, found.u, found.objective), found

    (value, found), gradient = jax.jit(jax.value_and_grad(f, has_aux=True))(a)
    assert found.multipliers.x_bounds.any() and not found.multipliers.initial.any()

    def penalty(room):
        return 15 * np.minimum(room, 0) ** 2, 30 * np.minimum(room, 0)

    change = direction(a)
    expected = differences(a, change, (found.x, found.u), free_start=True, of_room=penalty)
    assert_close([value, inner(gradient, change)], list(expected[:2]), 1e-7)


def test_smoothing():
    a = data(**EVERYTHING)

    @jax.jit
    @jax.value_and_grad
    def f(a, kappa):
        found = clqr.solve(plants.problem(a), smoothing=kappa, rescue=False)
        return loss(found.x, found.u, found.objective)

    def barrier(room):
        safe = np.maximum(room, 1e-4)  # Below that, it goes on as a parabola.
        beyond = (room - safe) / safe
        return -0.05 * (np.log(safe) + beyond - beyond**2 / 2), -0.05 * (1 - beyond) / safe

    change, (value, gradient) = direction(a), f(a, 0.05)
    expected = differences(a, change, reference(a)[:2], of_room=barrier)
    assert_close([value, inner(gradient, change)], list(expected[:2]), 1e-7)
    exact = float(loss(*reference(a)))
    assert f(a, 0.0)[0] == pytest.approx(exact, rel=1e-9)
    assert f(a, 1e-9)[0] == pytest.approx(exact, rel=1e-5)


def one_step(dynamics, args=None):
    """From 1, reach 0 in one step."""
    costs = {"cost": lambda x, u, i, args: u @ u, "terminal_cost": lambda x, args: 3 * x @ x}
    return clqr.NonlinearProblem(
        dynamics=dynamics, x0=[1.0], horizon=1, control_size=1, args=args, **costs
    )


def least(successor):
    """Return the control of `one_step`, given the next state and its slope."""
    return scipy.optimize.brentq(lambda u: u + 3 * np.prod(successor(u)), -3, 0, xtol=1e-15)


def test_diffrax_as_dynamics():
    def dynamics(x, u, i, decay):
        term = diffrax.ODETerm(lambda t, y, _: -decay * y + jnp.sin(u))
        options = {"adjoint": diffrax.DirectAdjoint(), "max_steps": 16}
        return diffrax.diffeqsolve(term, diffrax.Heun(), 0, 1, 0.125, x, **options).ys[0]

    def exact(decay):
        """Heun's steps approach the equation's own fixed point by a constant factor."""
        kept = (1 - decay / 8 + (decay / 8) ** 2 / 2) ** 8
        gain = (1 - kept) / decay
        return least(lambda u: (kept + gain * np.sin(u), gain * np.cos(u)))

    f = jax.value_and_grad(
        lambda decay: clqr.solve(one_step(dynamics, decay), rescue=False).u[0, 0]
    )
    u, slope = jax.jit(f)(0.7)
    assert_close([u, slope], [exact(0.7), (exact(0.7 + 1e-5) - exact(0.7 - 1e-5)) / 2e-5], 1e-8)


class Learned(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, x, u, i, args):
        return x + u + self.network(u)


def test_a_network_as_dynamics():
    model = Learned(eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=jax.random.key(0)))
    (W, b), (V, c) = (
        (np.ravel(layer.weight), np.array(layer.bias)) for layer in model.network.layers
    )

    def exact(scale):
        def successor(u):
            hidden = np.tanh(W * u + b)
            return 1 + u + scale * V @ hidden + c[0], 1 + scale * V @ (W * (1 - hidden**2))

        return least(successor)

    f = eqx.filter_value_and_grad(lambda model: clqr.solve(one_step(model), rescue=False).u[0, 0])
    u, gradient = f(model)
    slope = np.vdot(gradient.network.layers[1].weight, V)
    assert_close([u, slope], [exact(1), (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5], 1e-8)


def test_fit_learns_a_cost_and_a_parameter():
    class Model(eqx.Module):
        cost: QuadraticCost
        gain: jax.Array

        def apply(self, problem):
            return self.cost.apply(problem).replace(args=self.gain)

    problem = one_step(lambda x, u, i, gain: x + gain * jnp.sin(u), 1.0)
    starts = np.array([0.3, 0.8, 1.4])
    u = np.array([least(lambda u: (x + 0.7 * np.sin(u), 0.7 * np.cos(u))) for x in starts])
    x = np.stack([starts, starts + 0.7 * np.sin(u)], 1)
    start = Model(QuadraticCost.identity(1, 1, diagonal=True), jnp.array(1.0))
    result = fit(
        start, problem, x[..., None], u[:, None, None], optax.adam(0.05), steps=600, progress=False
    )
    assert not result.failures.any()
    assert_close(
        [result.model.gain, result.model.cost.R[0, 0]], [np.array(0.7), np.array(2.0)], 1e-4
    )
