"""Problems on which a claim is easily false: linear costs, ties, stiff penalties and runaways."""

import itertools

import bounded
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from problems import assert_close

import clqr_jax as clqr
from clqr_jax import Status
from clqr_jax._inequalities import bounded_solve

DTYPES = pytest.mark.parametrize("dtype", ["float32", "float64"])
HOURS = 24


@pytest.fixture
def one_program(monkeypatch):
    """Outside `jit`, a problem that needs the rescue is first compiled without it. Skip that."""
    monkeypatch.setattr(
        bounded_solve, "first_that_suffices", lambda each, _, *args: each[-1](*args)
    )


def posed(dtype, **fields):
    return jax.tree.map(lambda leaf: leaf.astype(dtype), clqr.Problem(**fields))


def tank(dtype, price, penalty, weight=0.0, zero=0.0, start=45.0):
    """Hot water that cools towards 15 degrees, a heater of 2000 W, and a wish for 50 degrees."""
    wish = clqr.Bounds(lower=zero + 50, linear_penalty=penalty)
    return posed(
        dtype, A=0.97, B=0.004, c=0.03 * (zero + 15), R=weight, r=price[:, None], x0=zero + start,
        u_bounds=(0, 2000), x_bounds=wish,
    )  # fmt: skip


def cheapest_heating(price, penalty, start):
    lag = np.arange(HOURS)[:, None] - np.arange(HOURS)
    heating = np.where(lag >= 0, 0.004 * 0.97**lag, 0)
    unheated = 15 + (start - 15) * 0.97 ** np.arange(1, HOURS + 1)
    cost, rows = np.append(price, [penalty] * HOURS), -np.hstack([heating, np.eye(HOURS)])
    limits = [(0, 2000)] * HOURS + [(0, None)] * HOURS
    found = scipy.optimize.linprog(1e4 * cost, rows, unheated - 50, bounds=limits)
    return found.x[:HOURS], found.fun / 1e4


@DTYPES
@pytest.mark.parametrize("seed", range(6))
def test_a_tariff_beside_a_heavy_penalty(seed, dtype):
    rng = np.random.default_rng(seed)
    price, penalty = 1e-4 * rng.uniform(1, 3, HOURS), 10.0 ** (seed % 3 * 2)
    start, zero = rng.uniform(30, 55), 273.15 * (seed % 2)
    solution = clqr.solve(tank(dtype, price, penalty, zero=zero, start=start))
    assert solution.unique
    expected = cheapest_heating(price, penalty, start)[0]
    assert_close(solution.u[:, 0], expected, 1e-3 if dtype == "float32" else 1e-8)


def store(dtype, price):
    """Buy three units in all, at most one an hour."""
    return posed(dtype, A=1, B=1, r=price[:, None], x0=0, E_N=1, e_N=-3, u_bounds=(0, 1))


TIED = np.array([2.0, 1, 1, 3, 1, 1])


@DTYPES
def test_tied_prices(dtype, one_program):
    with pytest.raises(clqr.SolveError, match=r"SINGULAR.*unique=False"):
        clqr.solve(store(dtype, TIED))
    plan = clqr.solve(store(dtype, TIED), unique=False)
    assert plan.ok and not plan.unique and "not unique" in repr(plan)
    assert plan.u.min() >= 0 and plan.u.max() <= 1
    assert_close([plan.objective, plan.u.sum()], [3.0, 3.0], 1e-5)
    only = clqr.solve(store(dtype, TIED + np.arange(6) / 100), unique=False)
    assert only.unique and only.u[:, 0].tolist() == pytest.approx([0, 1, 1, 0, 1, 0], abs=1e-6)


def test_of_many_minimisers_only_the_objective_has_a_derivative(one_program):
    def solve(e_N, **options):
        return clqr.solve(store("float64", TIED).replace(e_N=e_N), unique=False, **options)

    e_N = jnp.array([-3.0])
    assert jax.grad(lambda e: solve(e).objective)(e_N) == pytest.approx([-1])
    assert jax.jacfwd(lambda e: solve(e, autodiff="forward").objective)(e_N) == pytest.approx([-1])
    assert np.isnan(jax.grad(lambda e: solve(e, throw=False).u[1, 0])(e_N)).all()
    with pytest.raises(clqr.SolveError, match="not unique"):
        jax.grad(lambda e: solve(e).u[1, 0])(e_N)


def test_many_minimisers_without_bounds_and_a_cost_without_a_floor():
    free = store("float64", np.ones(6)).replace(u_bounds=None)
    plan = clqr.solve(free, unique=False)
    assert plan.ok and not plan.unique
    assert_close([plan.objective, plan.u.sum()], [3.0, 3.0])
    falling = store("float64", TIED).replace(u_bounds=None)
    assert clqr.solve(falling, unique=False, throw=False).status == Status.SINGULAR


@DTYPES
@pytest.mark.parametrize("growth", [1.1, 1.3, 2.0])
def test_bounds_on_the_controls_alone_are_never_infeasible(growth, dtype, one_program):
    x0 = 3 / (growth - 1)
    plant = posed(dtype, A=growth, B=1, Q=1, R=1, x0=x0, horizon=40, u_bounds=(-1, 1))
    solution = clqr.solve(plant, throw=False)
    assert solution.ok or growth == 2 and solution.status == Status.INACCURATE
    if solution.ok:  # It brakes in vain, but for the last control, which no cost sees.
        assert_close(solution.u[:, 0], np.append(-np.ones(39), 0), 1e-3)


@pytest.mark.parametrize("weight", [1e3, 1e5, 1e6])
@pytest.mark.parametrize("miss", [1e-6, 1e-5, 1e-4])
def test_a_stiff_penalty_counts_however_slightly_it_is_violated(miss, weight):
    """The state starts at its limit, and a small control would push it just beyond."""
    limit, pull = clqr.Bounds(upper=1, quadratic_penalty=weight), np.float32(miss / 1e-3)
    fields = {"A": 1, "B": 1e-3, "R": 1, "r": -pull, "x0": 1, "horizon": 1, "x_bounds": limit}
    solution = clqr.solve(posed("float32", **fields), throw=False)
    assert solution.ok or miss < 1e-4 and solution.status == Status.INACCURATE
    if solution.ok:
        assert solution.u[0, 0] == pytest.approx(pull / (1 + 1e-6 * weight), rel=2e-3)


@pytest.mark.parametrize(("gain", "least"), [(1e-6, 35), (1e-3, 21), (1e-1, 7)])
def test_beside_a_stiff_penalty_a_control_is_right_to_the_last_bits_of_the_state(gain, least):
    """The same, with controls down to far below what could change the state in float32."""
    solved = 0
    for weight, pull in itertools.product(10.0 ** np.arange(4, 15, 2), 10.0 ** np.arange(-5, 2)):
        limit = clqr.Bounds(upper=1, quadratic_penalty=weight)
        fields = {"A": 1, "B": gain, "R": 1, "r": -pull, "x0": 1, "horizon": 1, "x_bounds": limit}
        solution = clqr.solve(posed("float32", **fields), throw=False)
        if solution.ok:
            solved, unseen = solved + 1, 4 * 2.0**-23 / gain
            expected = pull / (1 + gain**2 * weight)
            assert solution.u[0, 0] == pytest.approx(expected, rel=2e-3, abs=unseen)
    assert solved >= least


@pytest.mark.parametrize("seed", range(12))
def test_smoothing_converges_wherever_there_is_an_interior(seed):
    kappa, f = 10.0 ** (seed - 8), bounded.around_a_feasible_trajectory(seed, 10.0 ** -(seed % 3))
    solution = clqr.solve(bounded.problem(f), smoothing=kappa, rescue=False)
    assert solution.iterations < 25
    (H, g, A, _), (G, lower, upper, *_) = bounded.reference.dense(f), bounded.rows(f)
    w = np.concatenate([np.ravel(solution.x), np.ravel(solution.u)])
    above, below, free = upper - G @ w, G @ w - lower, scipy.linalg.null_space(A)
    assert min(above.min(), below.min()) > 0
    slope = H @ w + g + kappa * G.T @ (1 / above - 1 / below)
    curvature = H + kappa * G.T * (1 / above**2 + 1 / below**2) @ G
    newton_step = np.linalg.solve(free.T @ curvature @ free, free.T @ slope)
    assert np.abs(newton_step).max() < 1e-7 * np.abs(w).max()


def test_a_zero_row_borrows_the_scale_of_its_field():
    def with_bound(value):
        rows = {"G_u": [[1], [0]], "g_bounds": (None, [0.5, value])}
        return clqr.Problem(A=1, B=1, R=1, r=-1, x0=0, horizon=2, **rows)

    def with_offset(value):
        return clqr.Problem(A=1, B=1, R=1, x0=0, horizon=2, D=[[1], [0]], d=[-0.5, value])

    for pose in with_bound, with_offset:
        assert_close(clqr.solve(pose(-7e-18)).u, np.full((2, 1), 0.5))
        assert clqr.solve(pose(-1e-9), throw=False).status == Status.INFEASIBLE
    for stand_in in 1e12, 1e20:
        p = with_bound(0).replace(g_bounds=(-stand_in, [0.5, -1e-9]))
        assert clqr.solve(p, throw=False).status == Status.INFEASIBLE


def test_a_loop_that_runs_along_a_bound_of_zero_stays_feasible():
    """Rounding puts the start on either side of it."""
    A, B = np.array([[1, 0.3], [0, 1]]), np.array([[0.045], [0.3]])
    p = clqr.Problem(A=A, B=B, Q=1, R=0.1, q=[1, 0], x0=[1, 0], horizon=8)
    p = p.replace(G_x=[[1, 0]], g_bounds=(0, 5))
    for _ in range(15):
        p = p.replace(x0=A @ p.x0 + B @ clqr.solve(p).u[0])
    assert abs(p.x0[0]) < 1e-12 and clqr.solve(p.replace(x0=[-1e-17, 1])).ok


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_a_start_that_violates_a_general_row_is_named(transform):
    p = clqr.Problem(A=1, B=1, R=1, x0=1.01, horizon=2, G_x=[[1]], g_bounds=(None, 1))
    solve = transform(lambda p: clqr.solve(p, rescue=False))
    with pytest.raises((RuntimeError, ValueError), match=r"x0 alone violates.*exempt stage 0"):
        jax.block_until_ready(solve(p))
    exempt = clqr.solve(p.replace(g_bounds=(None, [[np.inf], [1]])), rescue=False)
    assert_close(exempt.u[:, 0], np.array([-0.01, 0]))


def test_infeasibility_comes_before_a_fault_of_the_cost(one_program):
    p = store("float64", TIED).replace(R=-1)
    assert clqr.solve(p, throw=False).status == Status.NOT_CONVEX
    assert clqr.solve(p.replace(e_N=-7), throw=False).status == Status.INFEASIBLE


@DTYPES
@pytest.mark.parametrize("gain", [-1, 0, 1])
def test_a_falling_cost_does_not_hide_an_unreachable_target(gain, dtype, one_program):
    """Selling pays without end. The other control can move the state to 1 only if its gain is 1."""
    limits = 0, np.array([1, np.inf])
    p = posed(dtype, A=1, B=[[gain, 0]], r=[1, -1], x0=0, horizon=6, E_N=1, e_N=-1, u_bounds=limits)
    found = clqr.solve(p, unique=False, throw=False)
    assert found.status == (Status.SINGULAR if gain > 0 else Status.INFEASIBLE)


def test_small_linear_programs_end_as_they_do_for_highs(one_program):
    """Most of them are unbounded, and a trajectory on its way to infinity must not pass."""
    for seed in range(60):
        rng = np.random.default_rng(seed)
        price, amount = rng.integers(-1, 4, 6).astype(float), rng.uniform(0, 8)
        lower, upper = np.where(rng.random((2, 6)) < 0.3, [[-np.inf], [np.inf]], [[0], [1]])
        p = store("float64", price).replace(e_N=-amount, u_bounds=(lower[:, None], upper[:, None]))
        found = clqr.solve(p, unique=False, throw=False)
        limits, options = np.c_[lower, upper], {"presolve": False}
        known = scipy.optimize.linprog(
            price, None, None, [[1] * 6], amount, limits, options=options
        )
        expected = {0: Status.SOLVED, 2: Status.INFEASIBLE, 3: Status.SINGULAR}[known.status]
        assert found.status == expected, seed
        assert found.objective == pytest.approx(known.fun if found.ok else 0, abs=1e-8)


def test_a_large_state_does_not_excuse_the_violation_of_another():
    x0 = np.float32([1e4, 0.05])
    p = clqr.Problem(A=np.eye(2, dtype=int), B=[1, 1], Q=1, R=1, x0=x0, horizon=2)
    assert not clqr.solve(p.replace(G_x=[[0, 1]], g_bounds=(None, 0)), throw=False, rescue=False).ok


def test_a_ray_of_minimisers_gives_a_moderate_one(one_program):
    """The controls buy and sell at one price, without a limit, and charge a battery."""
    price, load = np.float32([0.1, 0.1, 0.3, 0.3]), np.float32([1.1, 0.7, 2.3, 1.9])
    upper = np.float32([np.inf, np.inf, 2])
    p = clqr.Problem(
        A=1, B=[[0, 0, 1]], x0=0, r=np.column_stack([price, -price, 0 * price]), D=[[1, -1, -1]],
        d=-load[:, None], x_bounds=(0, 3), u_bounds=(np.array([0, 0, -2]), upper),
    )  # fmt: skip
    found = clqr.solve(p, unique=False)
    assert found.u.dtype == np.float32 and abs(found.u).max() < 30
    assert float(found.objective) == pytest.approx(price @ load - 3 * 0.2, rel=1e-5)


@pytest.mark.parametrize("currency", [1, 1e-9])
def test_the_unit_of_a_linear_cost_makes_no_tie(currency, one_program):
    prices = np.float32(currency * np.array([[2.0], [1.001], [1.0], [3.0], [4.0], [2.5]]))
    p = clqr.Problem(A=1, B=1, r=prices, x0=0, E_N=1, e_N=-1, u_bounds=(0, 2))
    assert_close(clqr.solve(p).u[:, 0], np.eye(6)[2], 1e-6)


def test_a_start_that_misses_a_bound_by_more_than_rounding_is_the_cause():
    """The miss is far below `tol`, and the second stage cannot be met either."""
    bounds = np.array([[-np.inf], [2]]), np.array([[1], [1]])
    p = clqr.Problem(A=1, B=1, R=1, x0=1 + 1e-12, horizon=2, G_x=[[1]], g_bounds=bounds)
    with pytest.raises(clqr.SolveError, match="x0 alone violates"):
        clqr.solve(p, rescue=False)
    assert clqr.solve(p.replace(x0=1 + 1e-15), throw=False, rescue=False).failed_stage == 1
