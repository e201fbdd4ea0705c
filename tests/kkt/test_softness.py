"""Soft rows and a free start, against a Kalman smoother and against dense solves."""

import bounded
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from problems import METHODS, assert_close, problem

import clqr_jax as clqr
from clqr_jax import Status

N, STEP = 20, 0.3
A, E = np.array([[1, STEP], [0, 1]]), np.array([[1.0, 0.0]])
MEAN, KICK = np.array([0.5, -1.0]), np.array([STEP**2 / 2, STEP])
SEEN = np.sin(np.arange(N + 1.0))[:, None]
COVARIANCES = np.array([[2, 0.3], [0.3, 1]]), np.outer(KICK, KICK), np.array([[0.04]])


def rauch_tung_striebel(P, W, V):
    x, history = MEAN, []
    for y in SEEN:
        gain = P @ E.T @ np.linalg.inv(E @ P @ E.T + V)
        x, P = x + gain @ (y - E @ x), P - gain @ E @ P
        history.append((x, P))
        x, P = A @ x, A @ P @ A.T + W
    smoothed = [history[-1][0]]
    for x, P in history[-2::-1]:
        smoothed.append(x + P @ A.T @ np.linalg.solve(A @ P @ A.T + W, smoothed[-1] - A @ x))
    return np.array(smoothed[::-1])


def estimate(P0, W, V, **options):
    softness = clqr.Softness(initial=P0, dynamics=W, state=V, terminal=V)
    fields = {"A": A, "B": np.zeros((2, 0)), "E": E, "E_N": E, "e": -SEEN, "x0": MEAN}
    fields = {name: value.astype(V.dtype) for name, value in fields.items()}
    return clqr.solve(clqr.Problem(**fields, horizon=N, softness=softness), **options)


@pytest.mark.parametrize("method", METHODS)
def test_a_kalman_smoother_with_process_noise_of_rank_one(method):
    assert_close(estimate(*COVARIANCES, method=method).x, rauch_tung_striebel(*COVARIANCES))
    along = [np.array([[1, 0.5], [0.5, -1]]), np.array([[1, -0.2], [-0.2, 2]]), np.ones((1, 1))]
    gradient = jax.grad(lambda S: jnp.sum(estimate(*S, method=method).x ** 2))(COVARIANCES)
    for i in range(3):
        moved = [S + 1e-30j * along[j] * (i == j) for j, S in enumerate(COVARIANCES)]
        expected = np.sum(rauch_tung_striebel(*moved) ** 2).imag * 1e30
        assert np.vdot(gradient[i], along[i]) == pytest.approx(expected, rel=1e-8)


def test_smoothing_in_float32_under_jit_vmap_and_forward_mode():
    P0, W, V = (S.astype(np.float32) for S in COVARIANCES)

    def with_slope(V):
        return jax.jvp(lambda V: estimate(P0, W, V, autodiff="forward").x, (V,), (V,))

    values, slopes = jax.jit(jax.vmap(with_slope))(np.stack([V, 10 * V]))
    expected = rauch_tung_striebel(*COVARIANCES[:2], 10 * COVARIANCES[2] * (1 + 1e-30j))
    assert values.dtype == np.float32
    assert_close([values[1], slopes[1]], [expected.real, expected.imag * 1e30], 1e-4)


def random_softness(scale=1.0):
    rng, roots = np.random.default_rng(0), {}
    shapes = (3, 2), (bounded.N, 3, 1), (2, 2), (bounded.N, 1, 1), (2, 1)
    for kind, shape in zip(clqr.Multipliers._fields, shapes, strict=True):
        roots[kind] = rng.standard_normal(shape)
    return {kind: scale * root @ root.mT for kind, root in roots.items()}


def dense_softness(S):
    stacks = [np.broadcast_to(S[k], (bounded.N, *S[k].shape[-2:])) for k in list(S)[1:4]]
    return scipy.linalg.block_diag(S["initial"], *(a for s in stacks for a in s), S["terminal"])


def independent_rows():
    return bounded.equalities(mixed=1, state=0, terminal=1)


@pytest.mark.parametrize("scale", [1, 1e-6, 1e-14, 1e-30, 0])
def test_every_kind_of_soft_row_down_to_exact_ones(scale):
    f, S = independent_rows(), random_softness(scale)
    H, g, G, b = reference.dense(f)
    used = np.any(G, axis=1) | (scale > 0) & (np.diag(dense_softness(S)) > 0)
    G, b, soft = G[used], b[used], dense_softness(S)[np.ix_(used, used)]
    size = np.where(np.any(G, axis=1), 1, 1 / np.sqrt(scale or 1))
    G, soft = G * size[:, None], soft * np.outer(size, size)
    z = np.linalg.solve(np.block([[H, G.T], [G, -soft]]), -np.concatenate([g, b * size]))
    w, y = np.split(z, [len(g)])
    p = problem(f).replace(softness=clqr.Softness(**S))
    solution = clqr.solve(p)
    objective = w @ H @ w / 2 + g @ w + y @ soft @ y / 2
    assert_close(
        [solution.x, solution.u, solution.objective], [*reference.unstack(f, w), objective]
    )
    assert clqr.kkt_residual(p, solution.x, solution.u, solution.multipliers).max() < 1e-11


def test_soft_rows_may_contradict_each_other():
    rows = {"E_N": [[1], [1]], "e_N": [-1, -4], "softness": clqr.Softness(terminal=np.diag([1, 2]))}
    solution = clqr.solve(clqr.Problem(A=1, B=1, x0=0, horizon=1, **rows))
    assert_close([solution.x[1], solution.objective], [np.array([2.0]), 1.5])


def test_soft_rows_with_bounds():
    f = bounded.around_a_feasible_trajectory()
    H, g, G, b = reference.dense(f)
    soft = np.arange(len(G)) // bounded.n
    soft = (soft >= 1) & (soft <= bounded.N)
    cost = H + G[soft].T @ G[soft] / 0.2, g + G[soft].T @ b[soft] / 0.2, G[~soft], b[~soft]
    x, u, objective = bounded.solve(f, cost)
    p = bounded.problem(f, softness=clqr.Softness(dynamics=0.2))
    solution = clqr.solve(p)
    assert_close(
        [solution.x, solution.u, solution.objective],
        [x, u, objective + b[soft] @ b[soft] / 0.4],
        1e-6,
    )
    assert clqr.solve(p, warm_start=solution).iterations == 0
    law = clqr.policy(p, around=solution)
    assert_close(jax.vmap(law)(np.arange(bounded.N), solution.x[:-1]), solution.u)


def test_a_free_start():
    f = independent_rows()
    f["E"][0, 0], f["e"][0, 0] = [1, 0, 0], -2

    def dense(q):
        H, g, G, b = reference.dense(f | {"q": q})
        used = np.any(G, axis=1) & (np.arange(len(G)) >= bounded.n)
        K = np.block([[H, G[used].T], [G[used], np.zeros((used.sum(),) * 2)]])
        return reference.unstack(f, np.linalg.solve(K, -np.concatenate([g, b[used]]))[: len(g)])

    def free(q):
        return clqr.solve(problem(f | {"q": q, "x0": None}), autodiff="forward")

    solution, slope = jax.jvp(free, (f["q"],), (f["q"],))
    assert_close([solution.x, solution.u], list(dense(f["q"])))
    assert_close(slope.x, dense(2 * f["q"])[0] - dense(f["q"])[0])
    assert not np.any(solution.multipliers.initial)
    undetermined = f | {name: 0 * f[name] for name in ("Q", "M", "Q_N", "q", "q_N")}
    undetermined |= {name: 0 * f[name] for name in ("C", "E_N", "e_N")}
    assert clqr.solve(problem(undetermined | {"x0": None}), throw=False).status == Status.SINGULAR


def test_softness_and_a_free_start_on_stages_of_different_sizes():
    stages = [{"A": [[1], [2]], "B": [[0], [0]], "R": 1, "Q": 1}, {"A": [[1, 1]], "B": 0, "R": 1}]
    p = clqr.Problem.from_stages(
        stages, x0=None, E_N=1, e_N=-13, softness=clqr.Softness(dynamics=1, terminal=1)
    )
    # x_2 is 3 x_0 plus three unit noises, and is seen with a fourth; x_0 has unit variance.
    assert clqr.solve(p).unpad(p).x[0] == pytest.approx([3])


def test_a_softness_that_is_no_covariance():
    P0, W, V = COVARIANCES
    assert estimate(P0, W - 0.01 * np.eye(2), V, throw=False).status == Status.NOT_CONVEX
    assert estimate(P0, W * np.nan, V, throw=False).status == Status.NOT_FINITE
    with pytest.raises(clqr.SolveError, match="softness must be positive semidefinite"):
        estimate(P0, W, -V)
    with pytest.raises(ValueError, match=r"softness\.dynamics has shape"):
        estimate(P0, np.eye(3), V)
    with pytest.raises(ValueError, match="reduce cannot honour softness"):
        clqr.reduce(problem(independent_rows()).replace(softness=clqr.Softness(dynamics=1)))


def test_tracking_and_discounted_weights():
    f = independent_rows()
    rng, discount = np.random.default_rng(0), 0.9 ** np.arange(bounded.N)[:, None, None]
    x, u = rng.standard_normal((bounded.N + 1, 3)), rng.standard_normal(2)
    f |= {"Q": discount * np.eye(3), "M": 0.1 * discount * f["M"], "R": 2 * discount * np.eye(2)}
    solution = clqr.solve(problem(f | {"Q": discount, "R": 2 * discount}).tracking(x=x, u=u))
    H, _, G, b = reference.dense(f)
    target = np.concatenate([x.ravel(), np.tile(u, bounded.N)])
    w, free = np.linalg.lstsq(G, -b)[0], scipy.linalg.null_space(G)
    w -= free @ np.linalg.solve(free.T @ H @ free, free.T @ H @ (w - target))
    assert_close([solution.x, solution.u], list(reference.unstack(f, w)))


def test_a_tracker_with_a_short_step_and_a_free_start_in_float32():
    """Its process noise spans eleven orders of magnitude, but its start is well determined."""
    t, N = 0.01, 24
    A = np.array([[1, t, t**2 / 2], [0, 1, t], [0, 0, 1]])
    W = np.array([[t**5 / 20, t**4 / 8, t**3 / 6], [0, t**3 / 3, t**2 / 2], [0, 0, t]])
    W, E, deviations = W + np.triu(W, 1).T, np.eye(3)[::2], np.array([1, 0.1])
    y = np.random.default_rng(1).normal(size=(N, 2)) * deviations
    single = np.float32
    softness = clqr.Softness(dynamics=single(W), state=single(np.diag(deviations**2)))
    fields = {"A": single(A), "B": np.zeros((3, 0), single), "E": single(E), "e": single(-y)}
    found = clqr.solve(clqr.Problem(**fields, x0=None, softness=softness, horizon=N))

    # Least squares in the start and the whitened noises.
    states = [np.eye(3, 3 * N + 3)]
    for i in range(N):
        states.append(A @ states[-1] + np.linalg.cholesky(W) @ np.eye(3, 3 * N + 3, 3 * i + 3))
    rows = np.vstack([*(E @ x / deviations[:, None] for x in states[:-1]), np.eye(3 * N + 3)[3:]])
    best = np.linalg.lstsq(rows, np.append(y / deviations, np.zeros(3 * N)), rcond=None)[0]
    np.testing.assert_allclose(found.x, np.array(states) @ best, atol=2e-3)


@pytest.mark.parametrize("start", ["soft", "free"])
def test_a_long_smoother_stores_equal_stages_once(start):
    """The same matrices as stacks take the general path. The units differ widely."""
    normal, units = np.random.default_rng(0).standard_normal, np.array([1e4, 1e-3])
    A, E = units[:, None] * np.array([[0.9, 0.2], [-0.1, 1]]) / units, np.eye(1, 2) / units
    softness = clqr.Softness(
        initial=np.diag([1e6, np.inf]) if start == "soft" else None,
        dynamics=np.outer(units, units), state=0.1, terminal=0.01,
    )  # fmt: skip
    smoother = clqr.Problem(
        A=A, B=np.zeros((2, 0)), E=E, e=normal((100, 1)), E_N=np.eye(2) / units, e_N=[1, 2],
        x0=units if start == "soft" else None, horizon=100, softness=softness,
    )  # fmt: skip
    stacked = smoother.replace(A=np.broadcast_to(A, (100, 2, 2)))
    solve = jax.jit(lambda problem: clqr.solve(problem, rescue=False))
    found, expected = solve(smoother), solve(stacked)
    assert_close(
        [found.x / units[None], found.objective], [expected.x / units[None], expected.objective]
    )
    assert clqr.kkt_residual(stacked, found.x, found.u, found.multipliers).max() < 1e-8
