"""`explain` on planted conflicts. HiGHS judges whether a relaxation is enough, and is needed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import clqr_jax as clqr

N, n, m = 8, 3, 2
SHAPES = {"x_bounds": (N + 1, n), "g_bounds": (N, 1), "C": (N, 1), "E": (N, 1), "E_N": (1, 2)}


def planted(seed, plant):
    """Return fields that a random trajectory satisfies, and then spoil them by `plant`."""
    normal = np.random.default_rng(seed).standard_normal
    A, B = np.eye(n) + 0.15 * normal((n, n)), 0.3 * normal((n, m))
    u, x = 0.5 * np.tanh(normal((N, m))), [normal(n)]
    for own in u:
        x.append(A @ x[-1] + B @ own)
    x, G_x, G_u = np.array(x), normal((1, n)), normal((1, m))
    C, D, E, E_N = normal((N, 1, n)), normal((N, 1, m)), normal((N, 1, n)), normal((2, n))
    C[np.arange(N) != 2] = D[np.arange(N) != 2] = E[np.arange(N) != 5] = 0
    g = x[:-1] @ G_x.T + u @ G_u.T
    f = {
        "A": A, "B": B, "x0": x[0], "G_x": G_x, "G_u": G_u, "C": C, "D": D, "E": E, "E_N": E_N,
        "d": -(C @ x[:-1, :, None] + D @ u[..., None])[..., 0], "e": -(E @ x[:-1, :, None])[..., 0],
        "e_N": -E_N @ x[-1], "x_bounds": (x - 3, x + 3), "g_bounds": (g - 9, g + 9),
    }  # fmt: skip
    plant(f)
    return f


def problem(f):
    return clqr.Problem(**f, Q=1, R=0.1, horizon=N, u_bounds=(-1, 1))


def least_share(f, conflicts):
    """Return the least total of the shares of these conflicts' amounts that HiGHS needs."""
    width = (N + 1) * n + N * m
    x, u = (
        a.reshape(-1, k, width)
        for a, k in zip(np.split(np.eye(width), [(N + 1) * n]), (n, m), strict=True)
    )
    values = {
        "x_bounds": (x, *f["x_bounds"]),
        "g_bounds": (f["G_x"] @ x[:-1] + f["G_u"] @ u, *f["g_bounds"]),
        "C": (f["C"] @ x[:-1] + f["D"] @ u, -f["d"], -f["d"]),
        "E": (f["E"] @ x[:-1], -f["e"], -f["e"]),
        "E_N": (f["E_N"] @ x[-1:], -f["e_N"][None], -f["e_N"][None]),
    }
    rows, limits = [], []
    for name, (J, lower, upper) in values.items():
        for side, sign, limit in ("lower", -1, lower), ("upper", 1, upper):
            widening = np.zeros((*SHAPES[name], len(conflicts)))
            for k, c in enumerate(conflicts):
                if (c.field, c.side) == (name, side):
                    widening[c.stage - N * (name == "E_N"), c.row, k] = c.amount
            rows.append(np.concatenate([sign * J, -widening], 2).reshape(limit.size, -1))
            limits.append(sign * limit.ravel())
    dynamics = np.vstack([x[0], *(x[1:] - f["A"] @ x[:-1] - f["B"] @ u)])
    found = scipy.optimize.linprog(
        np.append(np.zeros(width), np.ones(len(conflicts))),
        np.vstack(rows), np.concatenate(limits),
        np.pad(dynamics, ((0, 0), (0, len(conflicts)))), np.append(f["x0"], np.zeros(N * n)),
        [(None, None)] * ((N + 1) * n) + [(-1, 1)] * (N * m) + [(0, 1 + 1e-9)] * len(conflicts),
    )  # fmt: skip
    return found.fun if found.success else np.inf


def unreachable_bound(f):
    f["x_bounds"][0][1, 2] += 5
    f["x_bounds"][1][1, 2] += 5


def far_target(f):
    f["e_N"][1] += 30


def several(f):
    f["d"][2] -= 20
    f["e"][5] += 15
    f["g_bounds"][1][0] -= 17


def zero_row_and_crossed_bounds(f):
    f["e"][3] = 0.25
    f["x_bounds"][0][6, 0] = f["x_bounds"][1][6, 0] + 0.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    ("plant", "expected"),
    [
        (unreachable_bound, {("x_bounds", 1, 2, "lower")}),
        (far_target, {("E_N", N, 1, "upper")}),
        (several, {("C", 2, 0, "lower"), ("E", 5, 0, "upper"), ("g_bounds", 0, 0, "upper")}),
        (zero_row_and_crossed_bounds, {("E", 3, 0, "upper"), ("x_bounds", 6, 0, "lower")}),
    ],
)
def test_every_amount_is_needed_and_all_together_suffice(plant, expected, seed):
    f = planted(seed, plant)
    assert least_share(f, []) == np.inf
    found = clqr.explain(problem(f))
    assert expected <= {(c.field, c.stage, c.row, c.side) for c in found.conflicts}
    assert least_share(f, found.conflicts) == pytest.approx(len(found.conflicts), abs=1e-5)
    amounts = [c.amount for c in found.conflicts]
    assert amounts == sorted(amounts, reverse=True)

    s = found.solution
    assert found.has_converged
    assert s.ok
    assert np.abs(s.u).max() <= 1
    assert_allclose(s.x, np.vstack([f["x0"], s.x[:-1] @ f["A"].T + s.u @ f["B"].T]), atol=1e-9)
    residual = clqr.kkt_residual(problem(f), s.x, s.u, s.multipliers)
    assert np.abs(residual.stationarity_u).max() < 1e-6
    misses = np.zeros(2)
    for c in found.conflicts:
        if c.field == "E_N":
            misses[c.row] = c.amount
    assert np.all(np.abs(residual.terminal) <= 1.01 * misses + 1e-9)


def test_the_answer_does_not_depend_on_units():
    f, states, row = planted(1, several), np.array([1e3, 1, 3e-3]), 7e4
    T, back = np.diag(states), np.diag(1 / states)
    other = f | {k: f[k] @ back for k in ("G_x", "C", "E", "E_N")}
    other |= {"A": T @ f["A"] @ back, "B": T @ f["B"], "x0": states * f["x0"]}
    other |= {"x_bounds": tuple(states * side for side in f["x_bounds"])}
    other |= {"E": row * other["E"], "e": row * f["e"]}
    units = {"E": [row], "x_bounds": states}

    def amounts(fields, units):
        found = clqr.explain(problem(fields)).conflicts
        return {
            (c.field, c.stage, c.row, c.side): c.amount / units.get(c.field, np.ones(2))[c.row]
            for c in found
        }

    assert amounts(other, units) == pytest.approx(amounts(f, {}), rel=1e-6)


def test_a_feasible_problem_has_no_conflicts_even_if_its_solve_fails():
    feasible = problem(planted(0, lambda f: None))
    found = clqr.explain(feasible)
    assert (found.conflicts, found.solution.ok) == ([], True)
    concave = clqr.explain(feasible.replace(R=-50))
    assert concave.conflicts == []
    assert "feasible, but its solve ends as NOT_CONVEX" in str(concave)


CART = {"A": [[1, 0.1], [0, 1]], "B": [0.005, 0.1], "Q": 1, "R": 0.1, "x0": [0, 0], "horizon": 10}


def test_a_float32_cart_and_its_table():
    """A force of 1 moves the cart by 0.5 in a time of 1."""
    with jax.enable_x64(False):
        cart = clqr.Problem(**CART, E_N=[[1, 0]], e_N=[-2], u_bounds=(-1, 1))
        with pytest.raises(clqr.SolveError, match=r"clqr_jax\.explain"):
            clqr.solve(cart)
        found = clqr.explain(cart)
    assert str(found) == "field  stage  row  side   amount\nE_N       10    0  lower  1.5"
    assert found.solution.u.dtype == np.float32
    assert_allclose(found.solution.u, 1, atol=1e-5)


def test_a_weak_control_is_no_conflict_and_a_tiny_contradiction_is_one():
    """Two modes differ by 1e-5, so only inputs of about 1e5 can move them apart."""
    weak = clqr.Problem(A=np.diag([1, 1 + 1e-5]), B=[1, 1], x0=[0, 0], horizon=3)
    assert clqr.explain(weak.replace(E_N=np.eye(2), e_N=[-1, 0])).conflicts == []
    tiny = weak.replace(R=1, E_N=np.diag([1, 0]), e_N=[-5, 1e-13])
    assert clqr.explain(tiny).conflicts == [clqr.Conflict("E_N", 3, 1, "upper", 1e-13)]


def test_only_the_exact_part_of_soft_rows_can_conflict():
    """Two exact sensors disagree by 1 at stage 2. The third is noisy, and the start is free."""
    e = np.zeros((4, 3))
    e[2] = 0, -1, 50
    found = clqr.explain(
        clqr.Problem(
            A=1, B=np.zeros((1, 0)), E=np.ones((3, 1)), e=e, x0=None, horizon=4,
            softness=clqr.Softness(dynamics=1, state=np.diag([0, 0, 1.0])),
        )
    )  # fmt: skip
    assert {(c.field, c.stage, c.row, c.side) for c in found.conflicts} == {
        ("E", 2, 0, "upper"),
        ("E", 2, 1, "lower"),
    }
    assert sum(c.amount for c in found.conflicts) == pytest.approx(1)
    assert found.solution.x.shape == (5, 1)


def test_a_nonlinear_problem():
    """With |u| ≤ 1, each step of sin(u) falls short of a mark at stage 1, and of the target."""
    reach = clqr.NonlinearProblem(
        dynamics=lambda x, u, i, _: x + jnp.sin(u), cost=lambda x, u, i, _: u @ u,
        terminal_equality=lambda x, _: 1000 * (x - 6),
        inequality=lambda x, u, i, _: jnp.where(i == 1, 2 - x, -1),
        x0=[0.0], horizon=5, control_size=1, u_bounds=(-1, 1),
    )  # fmt: skip
    with pytest.raises(clqr.SolveError, match=r"clqr_jax\.explain"):
        clqr.solve(reach)
    found = clqr.explain(reach)
    assert found.conflicts == [
        clqr.Conflict("terminal_equality", 5, 0, "lower", pytest.approx(6e3 - 5e3 * np.sin(1))),
        clqr.Conflict("g_bounds", 1, 0, "upper", pytest.approx(2 - np.sin(1))),
    ]
    assert found.solution.ok
    assert_allclose(found.solution.u, 1, atol=1e-2)


def test_what_it_cannot_explain():
    f = planted(0, lambda f: None)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(clqr.explain)(problem(f))
    with pytest.raises(ValueError, match="u_bounds has a lower limit of 2 above"):
        clqr.explain(problem(f).replace(u_bounds=(2, 1)))
    with pytest.raises(ValueError, match="needs finite data"):
        clqr.explain(problem(f | {"x0": np.full(n, np.nan)}))


@pytest.mark.quick
def test_a_table_of_many_conflicts_is_cut_short():
    found = clqr.explain(clqr.Problem(**CART))
    assert str(found) == "No constraints conflict: the problem is feasible."
    many = [clqr.Conflict("x_bounds", stage, 1, "upper", 0.5) for stage in range(23)]
    lines = str(clqr.Explanation(many, found.solution)).splitlines()
    assert lines[-2:] == ["x_bounds     19    1  upper  0.5", "and 3 smaller ones"]
