"""How a nonlinear problem is read, what is refused, and the rules that need no solve."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from problems import assert_close

import clqr_jax as clqr
from clqr_jax._nonlinear.nonlinear_problem import split

TARGET, WEIGHT = np.array([2.0]), 1.0


def cost(x, u, i, args):
    return jnp.sum(jnp.exp(u) - WEIGHT * TARGET * u)


def dynamics(x, u, i, args):
    return x + u


def simple(**changes):
    fields = {"dynamics": dynamics, "cost": cost, "x0": [0.0, 1], "horizon": 2, "control_size": 1}
    return clqr.NonlinearProblem(**fields | changes)


def by_callback(x, u, i, args):
    return jax.pure_callback(np.sin, x, x, vmap_method="sequential")


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (
            {"dynamics": lambda x, u, i, a: u},
            ValueError,
            r"dynamics returns shape \(1,\), expected \(2,\)",
        ),
        ({"cost": lambda x, u, i, a: x}, ValueError, r"cost returns shape \(2,\).*jnp.sum"),
        (
            {"terminal_equality": lambda x, a: jnp.outer(x, x)},
            ValueError,
            "terminal_equality.*ravel",
        ),
        ({"inequality": lambda x, u, i, a: x < 1}, TypeError, "inequality returns bool"),
        ({"equality": lambda x, u, i, a: None}, TypeError, "equality returns NoneType"),
        ({"terminal_cost": lambda x, u, i, a: x @ x}, TypeError, r"terminal_cost\(x, args\)"),
        ({"dynamics": by_callback}, TypeError, "dynamics cannot be differentiated twice.*sqp"),
        ({"cost": None}, TypeError, "cost must be a function"),
        ({"x0": None}, ValueError, "state_size is required"),
        ({"x0": np.ones((3, 2))}, ValueError, "x0 has shape.*vmap"),
        ({"free_start": [1]}, ValueError, "free_start must be 2 booleans"),
        ({"free_start": [0, 1]}, ValueError, "free_start must be 2 booleans"),
        ({"x0": None, "state_size": 2, "free_start": [True] * 2}, ValueError, "x0=None leaves all"),
        ({"state_size": 3}, ValueError, r"x0 has shape \(2,\), expected \(3,\)"),
        ({"control_size": 1.0}, ValueError, "control_size must be an integer"),
        ({"u_bounds": ([0, 0], 1)}, ValueError, "u_bounds.lower has shape"),
        ({"g_bounds": (0, 1)}, ValueError, "g_bounds is given without inequality"),
        (
            {"inequality": dynamics, "g_bounds": (0, [1, 2, 3])},
            ValueError,
            "g_bounds.upper has shape",
        ),
    ],
)
def test_bad_fields_are_named(changes, error, message):
    with pytest.raises(error, match=message):
        clqr.solve(simple(**changes))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"guess": (np.zeros((2, 2)), 0)}, r"guess for x has shape \(2, 2\)"),
        ({"guess": np.zeros(3)}, "guess must be a pair"),
        ({"hessian": "bfgs"}, "hessian must be"),
        ({"unique": False}, "unique applies only to a linear Problem"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        clqr.solve(simple(), **options)


def test_a_linear_problem_refuses_the_options_of_a_nonlinear_one():
    for name, value in {"guess": (0, 0), "hessian": "gauss-newton", "verbose": True}.items():
        with pytest.raises(ValueError, match=f"{name} applies only to a NonlinearProblem"):
            clqr.solve(clqr.Problem(A=1, B=1, R=1, x0=0, horizon=1), **{name: value})


def test_the_building_blocks_refuse_it():
    blocks = clqr.factor, clqr.reduce, clqr.feasible_domains, clqr.plot.feasible_dimension
    for block in *blocks, lambda p: clqr.recover_multipliers(p, np.zeros((3, 2)), np.zeros((2, 1))):
        with pytest.raises(TypeError, match=r"got NonlinearProblem.*linearize"):
            block(simple())
    with pytest.raises(ValueError, match="policy needs around"):
        clqr.policy(simple())


def test_replace_and_pickle():
    problem = simple(inequality=dynamics, g_bounds=(-1, 1), args={"a": 1.0})
    assert problem.replace(inequality=None).g_bounds is None
    assert repr(problem.replace(horizon=5)) == "NonlinearProblem(horizon=5, n=2, m=1, inequality)"
    with pytest.raises(TypeError, match="no field 'Q'"):
        problem.replace(Q=1)
    assert jax.tree.structure(pickle.loads(pickle.dumps(problem))) == jax.tree.structure(problem)


def test_outside_jit_no_old_value_is_used_and_no_new_array_compiles(monkeypatch, caplog):
    def solved(**changes):
        return np.exp(clqr.solve(simple(**changes), rescue=False).u)

    assert_close(solved(), np.full((2, 1), 2))
    monkeypatch.setitem(globals(), "TARGET", np.array([3.0]))
    with jax.log_compiles():
        assert_close(solved(x0=[4.0, 5]), np.full((2, 1), 3))
    assert "Compiling" not in caplog.text
    with pytest.raises(clqr.SolveError, match=r"NOT_FINITE.*at the guess"):
        solved(x0=[np.nan, 0])


def test_a_changed_number_is_seen(monkeypatch):
    def slope():
        return simple().linearize(np.zeros((3, 2)), np.zeros((2, 1))).r[0, 0]

    monkeypatch.setitem(globals(), "cost", lambda x, u, i, args: WEIGHT * u[0])
    assert slope() == 1
    monkeypatch.setitem(globals(), "WEIGHT", 1 + 1e-15)
    assert slope() == 1 + 1e-15


@pytest.mark.parametrize("substeps", [1, 3])
def test_discretize_is_the_classical_method(substeps):
    step = clqr.discretize(lambda x, u, i, rate: rate * x, [0.1, 0.3], substeps)
    z = -2 * 0.3 / substeps
    growth = (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** substeps
    assert_close(step(jnp.ones(1), jnp.zeros(0), jnp.int32(1), -2.0), np.array([growth]), 1e-15)
    assert np.isnan(step(jnp.ones(1), jnp.zeros(0), jnp.int32(2), -2.0)).all()
    with pytest.raises(ValueError, match="rate returns shape"):
        clqr.discretize(lambda x, u, i, args: u, 0.1)(jnp.ones(2), jnp.ones(1), 0, None)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cost": lambda x, u, i, a: u[1]}, r"cost uses entry 1 of u.*\(1,\).*control_size"),
        ({"terminal_cost": lambda x, a: x[-3]}, r"terminal_cost uses entry -3 of x.*\(2,\)"),
        ({"equality": lambda x, u, i, a: x[np.array([2, 3])]}, "equality uses entry 2 of x"),
        ({"cost": lambda x, u, i, a: jnp.clip(u, -1, 1)[4]}, "entry 4 of u"),
        ({"dynamics": lambda x, u, i, a: x.at[2].add(u[0])}, "dynamics uses entry 2 of x"),
        ({"dynamics": clqr.discretize(lambda x, u, i, a: x * u[1], 0.1, 3)}, "entry 1 of u"),
        ({"cost": lambda x, u, i, a: lax.cond(i > 0, lambda: x[2], lambda: u[0])}, "entry 2 of x"),
    ],
)
def test_an_index_out_of_range_is_named(changes, message):
    with pytest.raises(IndexError, match=message):
        clqr.solve(simple(**changes))


@pytest.mark.parametrize("indices", [lambda: np.array([0, 2]), lambda: jnp.arange(3)])
def test_one_among_good_indices_gives_a_warning(indices):
    with pytest.warns(UserWarning, match="equality uses entry 2 of x.*masked"):
        split(simple(equality=lambda x, u, i, a: x[indices()]))


def test_indices_that_are_meant_pass():
    def picked(x, u, i, args):
        beyond = x.at[jnp.array([5])].get(mode="fill", fill_value=7.0)
        return jnp.hstack([x[-2], x[np.array([-1, 0])], x[i], x[1:9], beyond])

    x, u = np.array([[2.0, 3]] * 3), np.zeros((2, 1))
    found = split(simple(equality=picked))[1].values(x, u).stages.equality
    assert_close(found[1], np.array([2.0, 3, 2, 3, 3, 7]))


def test_a_horizon_beyond_the_memory_is_refused():
    with pytest.raises(MemoryError, match=r"horizon is 100000000.*GB"):
        clqr.solve(simple(horizon=10**8, x0=np.zeros(1000)))


def test_the_likelihood_has_its_constant():
    """The objective is 3 + u² + (sin u - target)², and the target makes u = 1/2 its minimiser."""
    u = 0.5
    miss = -u / np.cos(u)
    problem = simple(
        dynamics=lambda x, u, i, a: x + jnp.sin(u), cost=lambda x, u, i, a: 3 + u @ u,
        terminal_cost=lambda x, a: (x[0] - np.sin(u) + miss) ** 2, x0=[0.0], horizon=1,
    )  # fmt: skip
    least, curvature = 3 + u**2 + miss**2, 2 + 2 * np.cos(u) ** 2 - 2 * miss * np.sin(u)
    force, none = jnp.full((1, 1), 2 * miss), jnp.zeros((1, 0))
    y = clqr.Multipliers(-force[0], force, none, none, none[0])
    verdict = jnp.int32(clqr.Status.SOLVED), jnp.zeros(()), jnp.int32(-1)
    mode = clqr.Solution(jnp.array([[0], [np.sin(u)]]), jnp.array([[u]]), least, y, *verdict)
    found = clqr.uncertainty(problem, around=mode)
    assert_close(found.log_likelihood, np.log(2 * np.pi / curvature) / 2 - least)
    assert_close(found.u_covariance[0, 0, 0], 1 / curvature)

    stale = dataclasses.replace(mode, u=mode.u + 0.1, objective=0 * mode.objective)
    assert_close(clqr.uncertainty(problem, around=stale).log_likelihood, found.log_likelihood)
    found = clqr.uncertainty(problem.replace(x0=[np.nan]), around=mode, throw=False)
    assert found.status == clqr.Status.NOT_FINITE and not found.has_likelihood
    assert not found.u_covariance.any()
    with pytest.raises(ValueError, match="uncertainty needs around"):
        clqr.uncertainty(problem)


@pytest.mark.parametrize("n", [2, 12])
def test_runge_kutta_is_of_fourth_order_for_small_and_large_states(n):
    A, x = np.random.default_rng(0).standard_normal((n, n)), jnp.arange(n, dtype=float)
    step = clqr.discretize(lambda x, u, i, args: A @ x, dt=0.1)
    series = sum(np.linalg.matrix_power(A / 10, k) / [1, 1, 2, 6, 24][k] for k in range(5))
    assert_close([step(x, None, 0, None), jax.jacrev(step)(x, None, 0, None)], [series @ x, series])
    with pytest.raises(IndexError, match=f"entry {n} of x"):
        clqr.NonlinearProblem(
            dynamics=clqr.discretize(lambda x, u, i, args: x * x[n], dt=0.1),
            cost=lambda x, u, i, args: u @ u, x0=x, horizon=2, control_size=1,
        ).linearize(np.zeros((3, n)), np.zeros((2, 1)))  # fmt: skip
