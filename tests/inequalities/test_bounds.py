"""Bounds: values against Clarabel, and derivatives against finite differences."""

import functools

import bounded
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from bounded import N, around_a_feasible_trajectory, m, n, problem
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import assert_close, direction

import clqr_jax as clqr
from clqr_jax import Status
from clqr_jax.examples import oscillating_masses

quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)


def solve(f, method="sequential", **options):
    return clqr.solve(problem(f), method, throw=False, **options)


def assert_optimal(f, solution, tol=1e-6):
    assert Status(int(solution.status)) == Status.SOLVED
    assert_close([solution.x, solution.u, solution.objective], bounded.solve(f), tol)


@pytest.mark.parametrize(("method", "soft"), [("parallel", False), *(("auto", s) for s in (0, 1))])
def test_the_answer_is_exact(method, soft):
    f = around_a_feasible_trajectory(soft=soft)
    solution = solve(f, method)
    assert_optimal(f, solution)
    assert clqr.kkt_residual(problem(f), solution.x, solution.u, solution.multipliers).max() < 1e-12
    force, u = np.asarray(solution.multipliers.u_bounds), np.asarray(solution.u)
    assert (force > 0).any() and (force < 0).any()
    np.testing.assert_array_equal(force > 0, u == f["u.upper"])
    np.testing.assert_array_equal(force < 0, u == f["u.lower"])
    assert "active bounds" in repr(solution)


@quick
@given(st.integers(0, 2**30), st.sampled_from([1e-3, 0.1, 1.0]), st.booleans(), st.booleans())
def test_random_bounds_around_a_feasible_trajectory(seed, width, soft, redundant):
    rng, f = np.random.default_rng(seed), bounded.equalities(seed)
    if redundant:
        for name in "CDd":
            f[name][:, 1] = 2 * f[name][:, 0]
    f = around_a_feasible_trajectory(seed, width, soft, f)
    for name in "u.lower", "g.upper", "x.upper":
        far = rng.choice([np.inf, 1e20]) * (1 if "upper" in name else -1)
        f[name] = np.where(rng.random(f[name].shape) < 0.3, far, f[name])
    assert_optimal(f, solve(f), 1e-5)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("linear", "quadratic"), [(1, 0), (0, 1), (1, 1)])
def test_heavy_penalties_that_must_be_paid(linear, quadratic, seed):
    """Clarabel is accurate here only if the whole cost is scaled down, by the penalties' weight."""
    f, weight = around_a_feasible_trajectory(seed, 0.1, soft=True), 1e6
    f |= {"x.lower": f["x.lower"] + 1, "x.upper": f["x.upper"] + 1}
    penalties = {"x.linear_penalty": linear, "x.quadratic_penalty": quadratic}
    light, heavy = ({k: np.full(n, w * v) for k, v in penalties.items()} for w in (1.0, weight))
    solution = solve(f | heavy, rescue=False)
    assert solution.ok and solution.iterations < 25
    H, g, A, b = reference.dense(f)
    x, u, objective = bounded.solve(f | light, (H / weight, g / weight, A, b))
    assert_close([solution.x, solution.u, solution.objective], [x, u, weight * objective], 1e-6)


@pytest.mark.quick
def test_equal_bounds_and_bounds_that_repeat_an_equality():
    f = around_a_feasible_trajectory()
    x, u, _ = bounded.solve(f)
    f["u.lower"][3] = f["u.upper"][3] = 0.9 * u[3] + 0.1 * f["u.lower"][3]
    f["G_N"] = f["E_N"][:1]
    f["g_N.lower"] = f["g_N.upper"] = -f["e_N"][:1]
    solution = solve(f)
    assert_optimal(f, solution)
    np.testing.assert_array_equal(solution.u[3], f["u.upper"][3])
    assert np.abs(solution.x - x).max() > 1e-3


def test_zero_curvature_is_fine_if_the_bounds_decide():
    f = around_a_feasible_trajectory(2)
    f |= {name: 0 * f[name] for name in ("Q", "M", "R", "Q_N")}
    assert_optimal(f, solve(f))
    assert solve(f | {name: 0 * f[name] for name in ("q", "r", "q_N")}).status == Status.SINGULAR


@pytest.mark.quick
def test_statuses():
    f = around_a_feasible_trajectory()
    out_of_reach = f | {"g_N.lower": np.array([50.0]), "g_N.upper": np.array([np.inf])}
    assert bounded.solve(out_of_reach) is None
    for changed, status in [
        (out_of_reach, Status.INFEASIBLE),
        (f | {"u.lower": f["u.upper"] + 1e-9}, Status.INFEASIBLE),
        (f | {"g.upper": f["g.upper"] * np.nan}, Status.NOT_FINITE),
        (f | {"R": -100 * f["R"]}, Status.NOT_CONVEX),
    ]:
        solution = solve(changed)
        assert Status(int(solution.status)) == status
        assert not np.any(solution.u)
    cut_short = solve(f, max_iter=2)
    assert (cut_short.status, cut_short.iterations) == (Status.ITERATION_LIMIT, 2)
    assert np.any(cut_short.u) and np.all(np.isfinite(cut_short.u))
    with pytest.raises(clqr.SolveError, match="iteration limit"):
        clqr.solve(problem(f), max_iter=2)


def test_float32():
    f = around_a_feasible_trajectory()
    solution = solve({name: value.astype(np.float32) for name, value in f.items()})
    assert solution.u.dtype == np.float32
    assert_optimal(f, solution, 1e-4)


def test_float32_does_not_solve_with_a_force_that_just_falls_short():
    """Ten pushes of 0.1 would be needed."""
    fields = {"A": 1, "B": 1, "R": 1, "E_N": 1, "x0": np.float32([-1]), "horizon": 10}
    for limit, solvable in (0.10001, True), (0.09999, False):
        solution = clqr.solve(clqr.Problem(**fields, u_bounds=(0, limit)), throw=False)
        assert solution.u.dtype == np.float32
        assert solution.ok == solvable


@pytest.mark.parametrize(
    ("dtype", "push", "gap"), [("float32", 1e5, 0.05), ("float64", 1e10, 1e-3)]
)
def test_a_huge_force_or_control_hides_no_wrong_bound_beside_it(dtype, push, gap):
    """The controls are independent, so each is its own target, clipped."""
    eye = np.eye(2, dtype=dtype)

    def solve_for(target, limit, **options):
        r, upper = -np.array([push, target], dtype), np.array([limit, 1], dtype)
        p = clqr.Problem(A=eye, B=eye, R=1, r=r, x0=0 * r, horizon=1, u_bounds=(-1, upper))
        return clqr.solve(p, rescue=False, **options)

    for limit in 1, np.inf:
        for target, other in (1 - gap, 2), (1 + gap, 0.5):
            for start in None, solve_for(other, limit):
                solution = solve_for(target, limit, warm_start=start)
                expected = [min(push, limit), min(target, 1)]
                np.testing.assert_allclose([solution.u[0], solution.x[1]], [expected] * 2, 1e-6)


@pytest.mark.parametrize(("dtype", "weight"), [("float32", 1e5), ("float64", 1e12)])
def test_a_stiff_penalty_does_not_pull_a_control_to_its_bound(dtype, weight):
    def solve_for(target, weight, **options):
        bounds, r = clqr.Bounds(upper=1, quadratic_penalty=weight), np.array([-target], dtype)
        p = clqr.Problem(A=1, B=1, R=1, r=r, x0=0 * r, horizon=1, u_bounds=bounds)
        return clqr.solve(p, rescue=False, **options)

    pressed = solve_for(2, weight)
    assert pressed.multipliers.u_bounds[0, 0] == pytest.approx(1, rel=0.02)
    for stiff in weight, 1e6 * weight:  # With the second, the pull is below the control's last bit.
        assert solve_for(0.5, stiff, warm_start=pressed).u[0, 0] == pytest.approx(0.5)


def outputs(f, **options):
    s = solve(f, **options)
    return [s.x, s.u, s.objective, s.multipliers.dynamics, s.multipliers.x_bounds]


def central_difference(function, f, along, step=1e-6):
    ahead, behind = (function({k: f[k] + h * along[k] for k in f}) for h in (step, -step))
    return [(np.asarray(a) - b) / (2 * step) for a, b in zip(ahead, behind, strict=True)]


@pytest.mark.parametrize("smoothing", [0.0, 0.01])
def test_derivatives_for_every_field(smoothing):
    f = around_a_feasible_trajectory(soft=True)
    function = functools.partial(outputs, smoothing=smoothing)
    weights = jax.tree.map(lambda a: np.cos(np.arange(a.size)).reshape(a.shape), function(f))
    (gradient,) = jax.vjp(function, f)[1](weights)
    for names in [name for name in f if "." not in name], [name for name in f if "." in name]:
        along = direction(f, names)
        expected = central_difference(function, f, along)
        assert_close(
            jax.jvp(functools.partial(function, autodiff="forward"), (f,), (along,))[1],
            expected,
            1e-6,
        )
        total = sum(np.vdot(w, e) for w, e in zip(weights, expected, strict=True))
        assert sum(np.vdot(gradient[k], along[k]) for k in f) == pytest.approx(total, rel=1e-5)


def test_a_warm_start_changes_neither_values_nor_gradients():
    f = around_a_feasible_trajectory(soft=True)
    cold, other = solve(f), solve(around_a_feasible_trajectory(5, soft=True))
    assert solve(f, warm_start=cold).iterations == 0

    def effort(f, **options):
        return jnp.sum(solve(f, **options).u ** 2)

    expected = jax.value_and_grad(effort)(f)
    for start in cold, other:
        assert_close(jax.value_and_grad(effort)(f, warm_start=start), expected)


def test_smoothing_minimises_the_barrier_and_moves_saturated_controls():
    f, kappa = around_a_feasible_trajectory(soft=True), 0.05
    f["x.linear_penalty"], f["x.quadratic_penalty"] = np.full(n, np.inf), np.zeros(n)
    f["x.lower"] = f["x.lower"] - 1
    (H, g, A, _), (G, lower, upper, *_) = reference.dense(f), bounded.rows(f)
    solution = solve(f, smoothing=kappa)
    w = np.concatenate([np.ravel(solution.x), np.ravel(solution.u)])
    gaps = np.stack([upper - G @ w, G @ w - lower])
    slope = H @ w + g + kappa * G.T @ (1 / gaps[0] - 1 / gaps[1])
    assert gaps.min() > 0
    assert np.abs(slope @ scipy.linalg.null_space(A)).max() < 1e-7
    barrier = -kappa * np.log(gaps[np.isfinite(gaps)]).sum()
    assert solution.objective == pytest.approx(w @ H @ w / 2 + g @ w + barrier, rel=1e-9)

    stage, column = np.argwhere(solve(f).multipliers.u_bounds)[0]

    def slope_in_r(kappa):
        return jax.grad(lambda r: solve(f | {"r": r}, smoothing=kappa).u[stage, column])(f["r"])

    assert np.abs(slope_in_r(0.0)).max() < 1e-12
    assert slope_in_r(kappa)[stage, column] < -1e-4


def test_a_failed_member_leaves_the_others_alone():
    f = around_a_feasible_trajectory()
    uppers = np.stack([f["u.upper"], f["u.upper"] * np.nan, f["u.upper"] + 0.1, f["u.lower"]])

    def effort(upper, R):
        solution = solve(f | {"u.upper": upper, "R": R})
        return jnp.sum(solution.u**2), solution.status

    each = jax.value_and_grad(effort, (0, 1), has_aux=True)
    (values, statuses), slopes = jax.jit(jax.vmap(each, (0, None)))(uppers, f["R"])
    assert statuses.tolist() == [0, Status.NOT_FINITE, 0, Status.INFEASIBLE]
    assert not any(np.any(slope[1::2]) for slope in slopes)
    for i in 0, 2:
        (value, _), slope = each(uppers[i], f["R"])
        assert_close([values[i], slopes[0][i], slopes[1][i]], [value, *slope])


def test_a_closed_loop_needs_fewer_iterations_from_shifted_solutions():
    plant = oscillating_masses(3, 20)
    noise = 0.05 * np.random.default_rng(0).standard_normal((30, 6))

    def step(carry, push):
        x, previous = carry
        solution = clqr.solve(plant.replace(x0=x), warm_start=previous.shifted())
        x_next = solution.x[1] + push
        return (x_next, solution), (x, solution.u[0], solution.iterations)

    start = 2 * plant.x0, clqr.solve(plant.replace(x0=2 * plant.x0))
    states, controls, warm = jax.lax.scan(step, start, noise)[1]
    cold = [clqr.solve(plant.replace(x0=x)) for x in states]
    assert_close(controls, np.array([solution.u[0] for solution in cold]))
    assert int(warm.sum()) < 0.6 * sum(int(solution.iterations) for solution in cold)


def test_bounds_on_stages_of_different_sizes():
    stages = [{"A": [[1], [1]], "B": [[1], [0]], "R": 1}, {"A": [[1, 1]], "B": [[1, 2]], "R": 1}]
    p = clqr.Problem.from_stages(stages, x0=[-5], Q_N=10, u_bounds=(0.5, 1))
    x, u = clqr.solve(p).unpad(p)
    assert [a.tolist() for a in u] == [[1], [1, 1]]
    assert x[-1] == pytest.approx(-6)


def test_padding_pays_no_penalty_at_the_iteration_limit():
    stages = [{"A": [[1], [1]], "B": [[1], [0]], "R": 1}, {"A": [[1, 1]], "B": [[1, 2]], "R": 1}]
    wish = clqr.Bounds(lower=1, quadratic_penalty=2)
    p = clqr.Problem.from_stages(stages, x0=[-5], u_bounds=wish)
    found = clqr.solve(p, throw=False, rescue=False, max_iter=1)
    u = np.concatenate(found.unpad(p).u)
    assert found.status == Status.ITERATION_LIMIT
    assert found.objective == pytest.approx(u @ u / 2 + np.sum(np.maximum(1 - u, 0) ** 2))


def test_policy_around_a_solution():
    f = around_a_feasible_trajectory(4, soft=True)
    solution = solve(f)
    law = clqr.policy(problem(f), around=solution)
    assert_close(jax.vmap(law)(np.arange(N), solution.x[:-1]), solution.u)
    moved = solve(f | {"x0": f["x0"] + 1e-5 * np.arange(n)})
    np.testing.assert_array_equal(bounded.forces(moved) > 0, bounded.forces(solution) > 0)
    assert_close(jax.vmap(law)(np.arange(N), moved.x[:-1]), moved.u)
    gain = law.p[0] + law.P[0] @ (moved.x[0] + solution.x[0]) / 2
    assert gain @ (moved.x[0] - solution.x[0]) == pytest.approx(
        moved.objective - solution.objective
    )

    def first_control(f):
        return [clqr.policy(problem(f), around=solution)(0, f["x0"])]

    along = direction(f, f)
    expected = central_difference(lambda f: [solve(f).u[0]], f, along)
    assert_close(jax.jvp(first_control, (f,), (along,))[1], expected, 1e-6)
    with pytest.raises(ValueError, match="around=solution"):
        clqr.policy(problem(f))
    with pytest.raises(ValueError, match="smoothing"):
        clqr.policy(problem(f), around=solve(f, smoothing=0.01))
    failed = solve(f, max_iter=1)
    assert clqr.policy(problem(f), around=failed, throw=False).status == Status.ITERATION_LIMIT


def with_early_bounds(f, last):
    """Keep the bounds of the stages up to `last`, so that later ones reuse their factors."""
    f = f | {"g_N.lower": np.array([-np.inf]), "g_N.upper": np.array([np.inf])}
    for group in "uxg":
        for side, free in ("lower", -np.inf), ("upper", np.inf):
            limit = f[f"{group}.{side}"]
            f[f"{group}.{side}"] = np.where(np.arange(len(limit))[:, None] <= last, limit, free)
    return f


@pytest.mark.parametrize("last", [-1, 0, 4, N - 2])
def test_bounds_that_end_before_the_horizon(last):
    f = with_early_bounds(around_a_feasible_trajectory(), last)
    s = solve(f)
    assert (s.status, np.any(bounded.forces(s))) == (Status.SOLVED, last >= 0)
    assert_close([s.x, s.u, s.objective], bounded.solve(f), 1e-7)
    # Factors that were slightly wrong would need refinement, which this leaves no room for.
    assert s.residual < 1e-13


def test_a_factorization_with_bounds():
    f = around_a_feasible_trajectory()
    stored = clqr.factor(problem(f))
    for other in f, with_early_bounds(f, 4) | {"q": 2 * f["q"]}, f | {"R": 3 * f["R"]}:
        s = solve(other, factorization=stored)
        assert_close([s.x, s.u, s.objective], bounded.solve(other), 1e-7)
    assert solve(f | {"R": -9 * f["R"]}, factorization=stored).status == Status.NOT_CONVEX
    with pytest.raises(ValueError, match="another problem"):
        solve(f, factorization=clqr.factor(clqr.Problem(**bounded.equalities())))


@pytest.mark.parametrize("function", [clqr.reduce, clqr.feasible_domains])
def test_building_blocks_refuse_bounds(function):
    with pytest.raises(ValueError, match=f"{function.__name__} cannot honour u_bounds"):
        function(problem(around_a_feasible_trajectory()))


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"u_bounds": (np.zeros(m + 1), 1)}, r"u_bounds\.lower has shape"),
        ({"x_bounds": (None, np.ones((N, n)))}, "give all N\\+1"),
        ({"u_bounds": [0, 1]}, "u_bounds must be"),
        ({"g_bounds": (0, 1)}, "without G_x or G_u"),
        ({"G_N": np.ones((1, n))}, "G_N is given without"),
        ({"u_bound": (0, 1)}, "u_bound"),
    ],
)
def test_mistakes_name_the_field(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        clqr.Problem(**bounded.equalities(), **fields)
