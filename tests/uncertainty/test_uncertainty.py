"""Covariances and likelihoods, against a dense Gaussian and a Kalman filter."""

import jax
import jax.numpy as jnp
import numpy as np
import problems
import pytest
import reference
import scipy.integrate
import scipy.linalg
import scipy.stats
from problems import METHODS, assert_close, make, regular

import clqr_jax as clqr

KINDS = {"initial": "x0", "dynamics": "c", "mixed": "d", "state": "e", "terminal": "e_N"}


def dense(f, soft=None, free_start=False):
    """Return x, the covariances and the log-likelihood. Complex data give derivatives."""
    (H, g, G, b), n = reference.dense(f), len(f["x0"])
    blocks = []
    for kind, offset in KINDS.items():
        size = f[offset].shape[-1]
        S = np.broadcast_to((soft or {}).get(kind, 0), (*f[offset].shape, size))
        blocks += list(S.reshape(-1, size, size)) if size else []
    S = scipy.linalg.block_diag(*blocks)
    used = (np.any(G.real != 0, 1) | (np.diag(S).real > 0)) & (np.diag(S).real < np.inf)
    used[:n] &= not free_start
    G, b, S = G[used], b[used], S[used][:, used]
    K, right = np.block([[H, G.T], [G, -(S + S.T) / 2]]), np.concatenate([g, b])
    inverse = np.linalg.inv(K)
    log_determinant = np.linalg.slogdet(K.real)[1] + 1j * np.sum(inverse.real * K.imag)
    likelihood = right @ inverse @ right - log_determinant + (len(g) - len(b)) * np.log(2 * np.pi)
    x, u = reference.unstack(f, np.arange(len(g)))
    covariances = [inverse[place[:, :, None], place[:, None]] for place in (x, u)]
    found = [-(inverse @ right)[x], *covariances, likelihood / 2]
    return found if np.iscomplexobj(K) else [part.real for part in found]


def outputs(found):
    return [found.solution.x, found.x_covariance, found.u_covariance, found.log_likelihood]


def stated(f, soft=None, free_start=False):
    changes = {"x0": None} if free_start else {}
    return problems.problem(f | changes | {"softness": soft and clqr.Softness(**soft)})


def noise(f, seed=0, kinds=KINDS):
    """Return softness of every kind, which is singular where there are several rows."""
    normal, soft = np.random.default_rng(seed).standard_normal, {}
    for kind in kinds:
        root = normal((*f[KINDS[kind]].shape, max(f[KINDS[kind]].shape[-1] - 1, 1)))
        soft[kind] = root @ root.swapaxes(-1, -2)
    return soft


def small(seed=0):
    return make(
        seed, mixed=1, state=2, terminal=2, horizon=18, sizes=(3, 2, 1, 2, 2), edit=measured
    )


def measured(f):
    f["E"][0] = f["E"][1]


@pytest.mark.parametrize("method", METHODS)
def test_exact_rows(method):
    for f in regular(), make(1), make(2, terminal=4), make(3, mixed=1):
        assert_close(outputs(clqr.uncertainty(problems.problem(f), method))[:2], dense(f)[:2], 1e-8)
        found, expected = outputs(clqr.uncertainty(problems.problem(f), method)), dense(f)
        assert np.allclose(found[2], expected[2], rtol=0, atol=1e-9)
        assert float(found[3]) == pytest.approx(expected[3], rel=1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_singular_noise_and_missing_rows(method):
    f, soft = small(), noise(small())
    assert_close(outputs(clqr.uncertainty(stated(f, soft), method)), dense(f, soft), 1e-8)
    soft["state"][3:9, 0, 0] = soft["state"][5, 1, 1] = soft["initial"][1, 1] = np.inf
    soft["dynamics"][7, 2, 2] = np.inf
    with_gaps = f | {"e": np.where(np.diagonal(soft["state"], 0, 1, 2) == np.inf, np.nan, f["e"])}
    assert_close(outputs(clqr.uncertainty(stated(with_gaps, soft), method)), dense(f, soft), 1e-8)


def test_a_free_start():
    f, soft = small(), noise(small(), kinds=("dynamics", "state"))
    assert_close(outputs(clqr.uncertainty(stated(f, soft, True))), dense(f, soft, True), 1e-8)


def test_units_change_only_the_density():
    f, unit = regular(), np.array([1e-5, 3, 1e4, 7e2])
    scaled = f | {
        "A": unit[:, None] * f["A"] / unit, "B": unit[:, None] * f["B"], "c": unit * f["c"],
        "Q": f["Q"] / np.outer(unit, unit), "Q_N": f["Q_N"] / np.outer(unit, unit),
        "M": f["M"] / unit[:, None], "x0": unit * f["x0"],
    } | {name: f[name] / unit for name in ("q", "q_N", "C", "E", "E_N")}  # fmt: skip
    found, expected = clqr.uncertainty(problems.problem(scaled)), dense(f)
    assert_close([found.x_covariance / np.outer(unit, unit)[None]], expected[1:2])
    assert float(found.log_likelihood) == pytest.approx(expected[3], rel=1e-10)


def test_stages_of_different_sizes():
    stages = [{"A": [[1], [2]], "B": [[1], [0]], "R": 2}, {"A": [[1, 1]], "B": [[1, 1]], "R": 3}]
    found = clqr.uncertainty(clqr.Problem.from_stages(stages, x0=[0], Q_N=1))
    covariance = np.linalg.inv(np.diag([2, 3, 3]) + 1)
    assert_close(found.u_covariance, np.array([np.diag([covariance[0, 0], 0]), covariance[1:, 1:]]))
    assert_close(found.log_likelihood, np.linalg.slogdet(2 * np.pi * covariance)[1] / 2)


def tracker(dtype):
    """A cart with a constant load, noise of rank 1, and two sensors with correlated errors."""
    A, kick = np.array([[1, 0.1, 0], [0, 1, 0.1], [0, 0, 1]]), np.array([0.005, 0.1, 0])
    y = np.random.default_rng(0).standard_normal((200, 2)) / 10
    soft = np.diag([1e2, 1, 0]), np.outer(kick, kick), np.array([[1e-2, 5e-3], [5e-3, 4e-2]])
    problem = clqr.Problem(
        A=A, B=np.zeros((3, 0)), E=np.eye(2, 3), e=-y, x0=[0, 1, 0.2], horizon=200,
        softness=clqr.Softness(initial=soft[0], dynamics=soft[1], state=soft[2]),
    )  # fmt: skip
    mean, P, total = np.array([0, 1, 0.2]), soft[0], 0
    for measurement in y:
        innovation = P[:2, :2] + soft[2]
        total += scipy.stats.multivariate_normal.logpdf(measurement, mean[:2], innovation)
        gain = np.linalg.solve(innovation, P[:2]).T
        mean, P = (
            A @ (mean + gain @ (measurement - mean[:2])),
            A @ (P - gain @ P[:2]) @ A.T + soft[1],
        )
    return jax.tree.map(lambda leaf: leaf.astype(dtype), problem), P, total


@pytest.mark.quick
@pytest.mark.parametrize(("dtype", "tol"), [(np.float64, 1e-10), (np.float32, 1e-4)])
def test_a_kalman_filter(dtype, tol):
    problem, last, likelihood = tracker(dtype)
    found = clqr.uncertainty(problem)
    assert_close([found.x_covariance[-1], found.log_likelihood], [last, likelihood], tol)
    covariances = np.array(found.x_covariance, float)
    assert found.x_covariance.dtype == dtype
    assert np.array_equal(covariances, covariances.swapaxes(1, 2)) and not covariances[:, 2].any()
    assert np.linalg.eigvalsh(covariances[:, :2, :2]).min() >= 0


@pytest.mark.parametrize("prior", [1e3, 1e6])
@pytest.mark.parametrize("sensor", [1e-6, 1e-2])
def test_a_vague_prior_is_nearly_none(prior, sensor):
    def found(dtype, prior):
        soft = np.diag([prior] * 3), np.diag([0, 0, 1e-2]), sensor * np.eye(2)
        soft = dict(zip(("initial", "dynamics", "state"), map(dtype, soft), strict=True))
        return clqr.uncertainty(tracker(dtype)[0].replace(softness=clqr.Softness(**soft)))

    expected = np.array(found(np.float64, np.inf).x_covariance)
    for dtype in np.float32, np.float64:
        assert_close(np.array(found(dtype, prior).x_covariance), expected, 1e-3)


def changed(f, soft, change, step):
    return jax.tree.map(lambda a, b: a + step * b, (f, soft), change)


def slopes(f, soft, change):
    return [np.imag(part) * 1e30 for part in dense(*changed(f, soft, change, 1e-30j))]


def case():
    f, soft = small(), noise(small())
    soft = {kind: S + 0.1 * np.eye(S.shape[-1]) * (kind != "dynamics") for kind, S in soft.items()}
    return f, soft, (problems.direction(f, f), problems.direction(soft, soft))


@pytest.mark.parametrize("method", METHODS)
def test_gradients_for_every_field(method):
    f, soft, change = case()
    expected = slopes(f, soft, change)
    weights = [np.random.default_rng(0).standard_normal(part.shape) for part in expected]

    def gradients(f, soft):
        _, pull_back = jax.vjp(lambda *a: outputs(clqr.uncertainty(stated(*a), method)), f, soft)
        return pull_back(weights)

    found = sum(jax.tree.leaves(jax.tree.map(np.vdot, jax.jit(gradients)(f, soft), change)))
    assert found == pytest.approx(sum(map(np.vdot, weights, expected)), rel=1e-8)


def test_forward_mode_and_the_curvature_of_the_likelihood():
    f, soft, change = case()

    def along(step):
        return outputs(
            clqr.uncertainty(stated(*changed(f, soft, change, step)), autodiff="forward")
        )

    assert_close(jax.jvp(along, (0.0,), (1.0,))[1], slopes(f, soft, change), 1e-8)
    after, before = (slopes(*changed(f, soft, change, h), change)[3] for h in (1e-6, -1e-6))
    second = jax.jit(jax.grad(jax.grad(lambda step: along(step)[3])))(0.0)
    assert float(second) == pytest.approx((after - before) / 2e-6, rel=1e-6)
    assert np.isnan(jax.grad(jax.grad(lambda step: along(step)[1].sum()))(0.0))


def test_dependent_rows_fail_only_the_likelihood():
    f = regular()
    twice = f | {"E_N": f["E_N"][[0, 0, 2, 3]], "e_N": f["e_N"][[0, 0, 2, 3]]}
    found = clqr.uncertainty(problems.problem(twice))
    assert_close([found.x_covariance], dense(f)[1:2])
    assert found.ok and not found.has_likelihood
    with pytest.raises(clqr.SolveError, match="exact rows depend on each other"):
        _ = found.log_likelihood
    assert np.isnan(clqr.uncertainty(problems.problem(twice), throw=False).log_likelihood)


def test_failures_leave_zeros_and_spoil_no_other_member():
    good, bad = regular(), regular() | {"A": np.nan * regular()["A"]}
    members = [good, bad, good | {"R": -9 * good["R"]}, problems.decaying_mode()]

    def total(f):
        found = clqr.uncertainty(problems.problem(f), throw=False)
        return found.log_likelihood + jnp.sum(found.x_covariance), found.status

    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *members)
    (values, status), gradients = jax.jit(jax.vmap(jax.value_and_grad(total, has_aux=True)))(batch)
    assert status.tolist() == [0, 1, 3, 5] and not values[1:].any()
    assert float(values[0]) == pytest.approx(dense(good)[3] + dense(good)[1].sum())
    assert all(np.isfinite(g[0]).all() and not g[1:].any() for g in gradients.values())
    with pytest.raises(clqr.SolveError, match="covariances did not pass"):
        clqr.uncertainty(problems.problem(members[-1]))


def test_bounds_need_a_solution():
    with pytest.raises(ValueError, match="uncertainty needs around"):
        clqr.uncertainty(problems.problem(make()).replace(u_bounds=(-1, 1)))


@pytest.mark.parametrize("bound", [-0.5, 0.0])
def test_bounds_count_as_exact_rows_or_as_their_penalties(bound):
    """x₁ = u₀ + w with unit costs and noise. u₀ is held at its bound, and x₁ pays beyond 0.1."""

    def found(bound):
        problem = clqr.Problem(
            A=0, B=1, R=1, r=[-3], Q_N=1, q_N=[-2], x0=0, horizon=1, u_bounds=(None, bound),
            x_bounds=clqr.Bounds(upper=0.1, linear_penalty=0.2, quadratic_penalty=3),
            softness=clqr.Softness(dynamics=1),
        )  # fmt: skip
        return clqr.uncertainty(problem, around=clqr.solve(problem))

    def log_integral(u):
        def density(x):
            cost = u**2 / 2 - 3 * u + x**2 / 2 - 2 * x + 0.2 * (x - 0.1) + 1.5 * (x - 0.1) ** 2
            return np.exp(-cost) * scipy.stats.norm.pdf(x - u)

        return np.log(scipy.integrate.quad(density, -9, 9, epsabs=0, epsrel=1e-13)[0])

    at = found(bound)
    assert_close([at.x_covariance[1], at.log_likelihood], [np.eye(1) / 5, log_integral(bound)])
    assert at.u_covariance[0] == 0
    slope = (log_integral(bound + 1e-4) - log_integral(bound - 1e-4)) / 2e-4
    assert_close(jax.grad(lambda b: found(b).log_likelihood)(bound), slope, 1e-7)


def test_nonlinear_error_bars_match_repeated_simulation():
    """A pendulum with process noise is measured 20 times. 400 such runs are smoothed."""
    runs, horizon, kick, error = 400, 20, 0.02, 0.03

    def swing(x, u, i, y):
        speed = x[1] - 0.4 * jnp.sin(x[0]) + u[0]
        return jnp.array([x[0] + 0.2 * speed, speed])

    def cost(x, u, i, y):
        logpdf = jax.scipy.stats.norm.logpdf
        return -logpdf(y[i], jnp.sin(x[0]), error) - logpdf(u[0], 0, kick)

    def smooth(y):
        problem = clqr.NonlinearProblem(
            dynamics=swing, cost=cost, x0=[1.0, 0], horizon=horizon, control_size=1, args=y
        )
        return clqr.uncertainty(problem, around=clqr.solve(problem))

    normal, x = np.random.default_rng(0).standard_normal, [np.tile([1.0, 0], (runs, 1))]
    for _ in range(horizon):
        x.append(jax.vmap(swing, (0, 0, None, None))(x[-1], kick * normal((runs, 1)), 0, None))
    x = np.stack(x, 1)
    found = jax.jit(jax.vmap(smooth))(np.sin(x[:, :-1, 0]) + error * normal((runs, horizon)))
    deviations = np.sqrt(np.diagonal(found.x_covariance, axis1=2, axis2=3))[:, 1:]
    scores = (found.solution.x - x)[:, 1:] / deviations
    # The standard deviation of 400 normal scores is itself uncertain by 1 / √800.
    assert np.abs(np.std(scores, axis=0) - 1).max() < 4 / 800**0.5
    assert np.mean(np.abs(scores) < 2) == pytest.approx(0.954, abs=0.015)
