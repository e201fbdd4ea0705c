"""`sqp` on models so small that their answers are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import assert_close

import clqr_jax as clqr
from clqr_jax._backend.plan import Plan
from clqr_jax._sqp.convexity import correction


def integrator(**changes):
    fields = {"dynamics": lambda x, u, i, a: x + u, "cost": lambda x, u, i, a: u @ u}
    return clqr.NonlinearProblem(
        **fields | {"x0": [1.0], "horizon": 1, "control_size": 1} | changes
    )


@pytest.mark.parametrize("looped", [True, False])
def test_only_an_indefinite_hessian_is_changed(looped):
    vectors = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    values = np.array([[3, 1, 0, 0], [0, 0, 0, 0], [5, 1e-3, -1e-3, -2]])
    H, absolute = ((vectors[None] * own[:, None]) @ vectors.T for own in (values, abs(values)))
    added = correction(jnp.asarray(H), Plan(3, looped=looped))
    assert not np.any(added[:2])
    assert_close(H + added, absolute)


def test_soft_bounds_with_their_derivatives():
    """Minimise u² plus the penalty for x0 + u > upper."""

    def answer(linear, quadratic, upper):
        bounds = clqr.Bounds(upper=upper, linear_penalty=linear, quadratic_penalty=quadratic)
        found = clqr.sqp(integrator(x_bounds=bounds), 1)
        return jnp.array([found.u[0, 0], found.objective, found.multipliers.x_bounds[1, 0]])

    def exact(linear, quadratic, upper):
        u = jnp.maximum(-(linear + quadratic * (1 - upper)) / (2 + quadratic), upper - 1)
        miss = 1 + u - upper
        return jnp.array([u, u**2 + linear * miss + quadratic * miss**2 / 2, -2 * u])

    both = jax.jit(lambda *given: (answer(*given), jax.jacrev(answer, (0, 1, 2))(*given)))
    for given in (0.5, 3.0, 0.2), (9.0, 3.0, 0.2), (0.5, 1e-3, -4.0):
        values, slopes = both(*given)
        assert_close(values, exact(*given))
        assert_close(np.array(slopes), np.array(jax.jacfwd(exact, (0, 1, 2))(*given)), 1e-8)


def test_a_quadratic_penalty_with_equal_sides_in_float32():
    """It is the cost 3 (x - goal)² / 2, also where that is zero."""

    def control(goal):
        bounds = clqr.Bounds(goal, goal, quadratic_penalty=3.0)
        problem = integrator(x0=np.float32([1]), x_bounds=bounds, u_bounds=(-1e20, 1e20))
        return clqr.sqp(problem, 1, method="parallel").u[0, 0]

    goals = np.float32([-2, 1])
    found = jax.jit(jax.vmap(jax.value_and_grad(control)))(goals)
    assert_close(found, [0.6 * (goals - 1), np.full(2, 0.6)], 1e-5)


def test_no_stages():
    problem = integrator(horizon=0, terminal_cost=lambda x, a: (x[0] - 3) ** 2, free_start=[True])
    assert_close(clqr.sqp(problem, 1).x, np.array([[3.0]]))


def test_the_residual_is_that_of_the_start_and_a_failed_warm_start_is_ignored():
    """The cost (u - 1)² has the slope -2 at the guess, and its unit is 2: e / (1 + e) is a half."""
    problem = integrator(cost=lambda x, u, i, a: (u[0] - 1) ** 2)
    failed = clqr.sqp(problem.replace(x0=[np.nan]), 1, throw=False)
    first = clqr.sqp(problem, 1, warm_start=failed)
    second = clqr.sqp(problem, 1, warm_start=first)
    assert_close([first.u, first.residual], [np.ones((1, 1)), 0.5])
    assert second.residual < 1e-15


def test_a_guess_of_the_wrong_size_does_not_end_the_iterations_early():
    problem = integrator(
        x0=np.float32([1]), horizon=3, cost=lambda x, u, i, a: u @ u + (x @ x) ** 2
    )
    near, far = (clqr.sqp(problem, 100, guess=(x, None)) for x in np.float32([[1], [1e4]]))
    assert_close(far.u, near.u, 1e-4)


def test_a_function_without_derivatives_is_named():
    def dynamics(x, u, i, a):
        return jax.pure_callback(np.sin, x, x + u, vmap_method="sequential")

    with pytest.raises(TypeError, match=r"dynamics cannot be differentiated.*custom_jvp"):
        clqr.sqp(integrator(dynamics=dynamics), 1)


def test_an_equality_without_a_force_still_shapes_the_derivative():
    problem = integrator(terminal_equality=lambda x, a: x - a, horizon=4)
    slopes = jax.jacrev(lambda goal: clqr.sqp(problem.replace(args=goal), 1).u)(1.0)
    assert_close(slopes, np.full((4, 1), 0.25))


def test_a_free_start_without_any_constraint():
    """Fit a constant to three measurements. The iterations stop once it is found."""
    seen = jnp.array([1.0, 2, 6])
    problem = integrator(
        dynamics=lambda x, u, i, a: x, cost=lambda x, u, i, a: (jnp.exp(x[0]) - a[i]) ** 2,
        x0=None, state_size=1, control_size=0, horizon=3, args=seen,
    )  # fmt: skip
    found = clqr.sqp(problem, 50)
    assert_close(found.x, np.full((4, 1), np.log(3)))
    assert found.iterations < 20 and not np.any(found.multipliers.initial)


def test_the_least_time_although_the_cost_has_no_curvature():
    dash = clqr.NonlinearProblem(
        dynamics=clqr.discretize(lambda x, u, i, a: x[2] * jnp.array([x[1], u[0], 0]), 1 / 10),
        cost=lambda x, u, i, a: 0.0, terminal_cost=lambda x, a: x[2],
        terminal_equality=lambda x, a: x[:2] - jnp.array([1.0, 0]),
        x0=[0, 0, 5], free_start=[False, False, True], horizon=10, control_size=1,
        u_bounds=(-1, 1), x_bounds=([-np.inf, -np.inf, 0.1], None),
    )  # fmt: skip
    found = clqr.sqp(dash, 50)
    assert_close([found.objective, found.u[:, 0]], [2.0, np.repeat([1.0, -1], 5)], 1e-8)


def test_a_closed_loop_through_a_clip_at_the_bounds():
    """The controls rest on the kink of the clip, where JAX would halve the slope."""
    problem = integrator(
        dynamics=lambda x, u, i, a: x + jnp.clip(u, -1, 1), terminal_cost=lambda x, a: x @ x,
        u_bounds=(-1, 1),
    )  # fmt: skip

    def final_state(x0):
        def step(state, _):
            x, last = state
            plan = clqr.sqp(problem.replace(x0=x), 1, warm_start=last.shifted(), throw=False)
            return (x + plan.u[0], plan), plan.u[0, 0]

        (x, _), u = jax.lax.scan(step, (x0, clqr.sqp(problem.replace(x0=x0), 1)), length=5)
        return x[0], u

    slope, u = jax.jit(jax.grad(final_state, has_aux=True))(jnp.array([3.5]))
    assert_close([u, slope], [np.array([-1, -1, -0.75, -0.375, -0.1875]), np.array([1 / 8])])


def test_a_model_whose_slope_is_not_finite_where_a_step_lands():
    """The first step lands on x = 0, where the norm has no derivative."""
    problem = integrator(
        cost=lambda x, u, i, a: (u[0] + 1) ** 2,
        terminal_inequality=lambda x, a: jnp.linalg.norm(x)[None] - 9,
    )
    found = clqr.sqp(problem, 20)
    assert found.usable and abs(found.x[1, 0]) < 1e-2


def test_a_failure_raises_with_its_cause():
    problem = integrator(x_bounds=clqr.Bounds(upper=0.0, linear_penalty=-1.0))
    with pytest.raises(clqr.SolveError, match=r"NOT_CONVEX.*negative penalty"):
        clqr.sqp(problem, 1)


def test_the_dynamics_are_traced_once_and_compiled_twice():
    """Once for their Jacobian, and once for the line search."""
    calls = []

    def dynamics(x, u, i, a):
        calls.append(i)
        return x + jnp.tanh(u)

    text = jax.jit(lambda: clqr.sqp(integrator(dynamics=dynamics), 9).u).lower().as_text()
    assert len(calls) == 1 and text.count("stablehlo.tanh") == 2


@pytest.mark.parametrize(
    "goal", [{"terminal_equality": lambda x, _: x}, {"terminal_cost": lambda x, _: 1e7 * x @ x}]
)
def test_a_goal_that_needs_huge_gains_gets_no_damping_in_its_derivative(goal):
    """Three integrators with a short step. The least effort to reach rest is linear in x0."""
    N, A, B = 20, np.eye(3) + 0.1 * np.eye(3, k=1), 0.1 * np.eye(3)[2]
    reach = np.column_stack([np.linalg.matrix_power(A, N - 1 - i) @ B for i in range(N)])
    expected = -(np.linalg.pinv(reach) @ np.linalg.matrix_power(A, N))[0]
    A, B = np.float32(A), np.float32(B)

    def first_control(x0):
        chain = clqr.NonlinearProblem(
            dynamics=lambda x, u, i, _: A @ x + B * u[0], cost=lambda x, u, i, _: u @ u,
            x0=x0, horizon=N, control_size=1, **goal,
        )  # fmt: skip
        return clqr.sqp(chain, 1).u[0, 0]

    slope = jax.grad(first_control)(jnp.array([1, 0, 0], np.float32))
    np.testing.assert_allclose(slope, expected, rtol=2e-3)
