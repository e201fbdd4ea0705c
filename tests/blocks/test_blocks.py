"""The building blocks, each against an answer found another way."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
import scipy.linalg
from problems import (
    METHODS,
    N,
    assert_close,
    assert_solves,
    decaying_mode,
    m,
    make,
    n,
    outputs,
    problem,
    regular,
    solve,
)

import clqr_jax as clqr

both_methods = pytest.mark.parametrize("method", METHODS)


def suffix(f, i, x):
    """The problem that starts at stage i in state x."""
    return {k: v if k.endswith("_N") else v[i:] for k, v in f.items()} | {"x0": np.asarray(x)}


def feasible_set(f, i):
    """A point of stage i's domain and an orthonormal basis of its directions."""
    _, _, G, b = reference.dense(suffix(f, i, f["x0"]))
    point = np.linalg.lstsq(G[n:], -b[n:], rcond=None)[0][:n]
    return point, scipy.linalg.orth(np.c_[scipy.linalg.null_space(G[n:])[:n], np.zeros(n)], 1e-9)


def restricted():
    """Rows of every kind, some repeated, in units far from 1, and a pinned end."""

    def edit(f):
        f["E"][np.arange(N) % 5 != 0] = f["C"][np.arange(N) % 5 != 4] = f["D"][
            np.arange(N) % 5 != 4
        ] = 0
        f["C"][-1] = f["D"][-1] = 0
        f["C"][:, 1], f["D"][:, 1] = 100 * f["C"][:, 0], 100 * f["D"][:, 0]
        f["Q"] = f["Q"] + np.diag([0, 1e3, 0, 0])

    return make(mixed=1, state=2, terminal=n, edit=edit)


def relation(seed, rows, point):
    """Random equations on two endpoints of size 3, which hold at `point`."""
    matrix = np.random.default_rng(seed).standard_normal((4, 6)) * (np.arange(4) < rows)[:, None]
    return matrix[:, :3], matrix[:, 3:], -matrix @ np.ravel(point)


def as_set(r):
    """The projector onto a relation's rows and its point nearest to 0, which fix it as a set."""
    rows = np.hstack([r.L, r.R])
    return [np.linalg.pinv(rows) @ rows, np.linalg.pinv(rows) @ -r.offset]


@pytest.mark.parametrize("rows", [(3, 3, 3), (4, 2, 4), (4, 4, 4), (1, 4, 4), (0, 3, 2)])
def test_composition_is_associative_and_is_the_projection(rows):
    points = np.random.default_rng(9).standard_normal((4, 3))
    parts = [relation(i, count, points[i : i + 2]) for i, count in enumerate(rows)]
    a, b, c = (clqr.AffineRelation(*part) for part in parts)
    left, right = a.compose(b).compose(c), a.compose(b.compose(c))
    assert_close(as_set(left), as_set(right))
    assert left.contains(points[0], points[3])
    assert not left.is_empty

    whole = np.vstack(
        [np.pad(np.hstack(p[:2]), ((0, 0), (3 * i, 6 - 3 * i))) for i, p in enumerate(parts)]
    )
    ends = scipy.linalg.null_space(whole)[[0, 1, 2, 9, 10, 11]]
    along = scipy.linalg.orth(np.c_[ends, np.zeros(6)], 1e-9)
    np.testing.assert_allclose(as_set(left)[0], np.eye(6) - along @ along.T, atol=1e-9)


@pytest.mark.quick
def test_empty_relations():
    eye, zero = np.eye(2), np.zeros((2, 2))
    ends_at_one, starts_at_two = (
        clqr.AffineRelation(zero, eye, [-1, -1]),
        clqr.AffineRelation(eye, zero, [-2, -1]),
    )
    assert not ends_at_one.is_empty
    assert ends_at_one.contains([5, 6], [1, 1])
    assert not ends_at_one.contains([5, 6], [1, 1.001])
    joined = ends_at_one.compose(starts_at_two)
    assert joined.is_empty
    assert joined.compose(ends_at_one).is_empty
    assert not joined.contains([0, 0], [0, 0])
    assert clqr.AffineRelation(zero, zero, [0, 1e-30]).is_empty
    with pytest.raises(ValueError, match="share an endpoint"):
        joined.compose(clqr.AffineRelation(np.eye(3), np.eye(3), np.zeros(3)))


def test_relations_in_an_associative_scan():
    shifts = np.arange(6.0).reshape(3, 2)
    eyes = np.broadcast_to(np.eye(2), (3, 2, 2))
    steps = jax.vmap(clqr.AffineRelation)(eyes, -eyes, shifts)
    totals = jax.lax.associative_scan(clqr.AffineRelation.compose, steps)
    assert totals.contains(np.zeros((3, 2)), np.cumsum(shifts, axis=0)).all()
    assert not totals.contains(np.zeros((3, 2)), shifts)[1:].any()


@both_methods
def test_feasible_domains(method):
    f = restricted()
    domains, x = clqr.feasible_domains(problem(f), method), reference.solve(f)[0]
    assert not domains.is_empty
    assert set(domains.dimension.tolist()) == {0, 2, 3, 4}
    for i in range(N + 1):
        point, basis = feasible_set(f, i)
        assert domains.dimension[i] == basis.shape[1]
        np.testing.assert_allclose(domains.T[i] @ domains.T[i].T, basis @ basis.T, atol=1e-9)
        nearest = point + basis @ basis.T @ (np.ones(n) - point)
        assert_close(domains.project(i, np.ones(n)), nearest)
        np.testing.assert_allclose(domains.t[i], point - basis @ basis.T @ point, atol=1e-9)
        assert domains.contains(i, x[i])
        assert domains.contains(i, np.ones(n)) == (basis.shape[1] == n)


@pytest.mark.parametrize("seed", [14, 66, 78])
def test_domains_that_the_scan_loses_are_found_stage_by_stage(seed):
    """No control moves the last three states, which must end at zero, so they are always zero."""
    rng = np.random.default_rng(seed)
    A, B = [0.3, 1, 3][seed % 3] * rng.normal(size=(6, 6)), rng.normal(size=(6, 1))
    A[3:, :3], B[3:] = 0, 0
    E_N = rng.normal(size=(3, 6)) * (np.arange(6) >= 3)
    p = clqr.Problem(A=A, B=B, Q=1, R=1, E_N=E_N, x0=np.zeros(6), horizon=40)
    domains = clqr.feasible_domains(p, "parallel")
    assert np.all(domains.dimension == 3)
    np.testing.assert_allclose(domains.T[:, 3:], 0, atol=1e-9)


def test_domains_keep_their_dimension_in_very_uneven_units():
    rng = np.random.default_rng(0)
    units, rows = 10 ** rng.uniform(-20, 20, (200, 4)), rng.standard_normal((200, 3, 4))

    def last_domain(unit, E):
        p = clqr.Problem(
            A=np.eye(4), B=unit, Q=jnp.diag(unit**-2), R=1, E_N=E / unit[None], e_N=np.ones(3),
            x0=np.zeros(4), horizon=1,
        )  # fmt: skip
        domains = clqr.feasible_domains(p)
        return domains.dimension[1], domains.t[1] / unit

    dimensions, points = jax.vmap(last_domain)(units, rows)
    misses = np.einsum("kij,kj->ki", rows, points) + 1
    assert np.all(dimensions == 1) and np.all(abs(misses).max(1) < 1e-12 * abs(points).max(1))


def test_empty_domains_end_at_the_contradiction():
    f = restricted()
    f["d"][14, 1] += 1
    domains = clqr.feasible_domains(problem(f))
    assert domains.is_empty
    assert list(domains.dimension < 0) == [i <= 14 for i in range(N + 1)]
    assert not domains.contains(3, np.zeros(n))
    with pytest.raises(IndexError, match="stage"):
        domains.project(N + 1, np.zeros(n))


@both_methods
def test_reduced_problem_is_equivalent(method):
    f = restricted()
    reduction = clqr.reduce(problem(f), method)
    reduced = {name: np.asarray(getattr(reduction.problem, name)) for name in f}
    assert reduced["C"].size == reduced["E"].size == reduced["E_N"].size == 0
    reduced |= {name: np.zeros_like(f[name]) for name in "CDdEe"}
    z, v, objective = reference.solve(reduced)
    assert_close([*reduction.lift(z, v), objective + reduction.constant], list(reference.solve(f)))


@pytest.mark.quick
def test_an_infeasible_problem_has_no_solvable_reduction():
    f = restricted()
    f["E"][0, 0] = 1
    reduction = clqr.reduce(problem(f))
    assert not reduction.feasible
    assert np.isnan(reduction.problem.x0).all()


@pytest.mark.quick
def test_kkt_residual():
    f, normal = regular(), np.random.default_rng(0).standard_normal
    x, u, _, *y = (normal(np.shape(part)) for part in reference.solve_kkt(f))
    r = clqr.kkt_residual(problem(f), x, u, clqr.Multipliers(*y))
    H, g, G, b = reference.dense(f)
    w, flat = np.append(x, u), np.concatenate([part.ravel() for part in y])
    assert_close(np.concatenate([part.ravel() for part in r[:5]]), G @ w + b)
    assert_close(np.append(r.stationarity_x, r.stationarity_u), H @ w + g + G.T @ flat)
    with pytest.raises(ValueError, match=r"u has shape \(2, 35\), expected \(35, 2\)"):
        clqr.kkt_residual(problem(f), x, u.T, clqr.Multipliers(*y))


@both_methods
def test_recover_multipliers(method):
    f = regular()
    x, u, _, *expected = reference.solve_kkt(f)
    assert_close(list(clqr.recover_multipliers(problem(f), x, u, method)), expected)
    unstable = make(terminal=2, edit=lambda f: f.update(A=5 * f["A"]))
    for g in restricted(), decaying_mode(), unstable:
        x, u, _ = reference.solve(g)
        assert (
            reference.kkt_error(g, x, u, clqr.recover_multipliers(problem(g), x, u, method)) < 1e-11
        )


@both_methods
def test_policy_matches_a_fresh_solve_after_a_disturbance(method):
    for f in restricted(), decaying_mode():
        law = clqr.policy(problem(f), method)
        for start in 0, 4, 10:
            x = reference.solve(f)[0][start]
            x = x + feasible_set(f, start)[1].sum(axis=1)
            controls = []
            expected = reference.solve(suffix(f, start, x))[1]
            for i in range(start, N):
                controls.append(law(i, x))
                x = f["A"][i] @ x + f["B"][i] @ controls[-1] + f["c"][i]
            assert_close(np.array(controls), expected, 1e-6)


def test_policy_matches_the_algebraic_riccati_equation():
    f = {k: np.broadcast_to(v[0], v.shape) if k in "ABQMR" else 0 * v for k, v in make().items()}
    A, B, Q, M, R = (f[name][0] for name in "ABQMR")
    P = scipy.linalg.solve_discrete_are(A, B, Q, R, s=M)
    law = clqr.policy(problem(f | {"Q_N": P}))
    gain = -np.linalg.solve(R + B.T @ P @ B, M.T + B.T @ P @ A)
    assert_close(law.K, np.broadcast_to(gain, (N, m, n)))
    assert np.abs(law.k).max() < 1e-12


def test_policy_reports_failures_but_ignores_x0():
    f = regular()
    assert (
        clqr.policy(problem(f | {"R": -100 * f["R"]}), throw=False).status == clqr.Status.NOT_CONVEX
    )
    f["E"][0, 0] = 1
    assert solve(f).status == clqr.Status.INFEASIBLE
    assert clqr.policy(problem(f)).ok


def test_factorization_serves_new_vectors_and_is_not_trusted_when_stale():
    f = regular()
    factorization = clqr.factor(problem(f))
    reuse = functools.partial(solve, factorization=factorization)
    vectors = ("x0", "c", "q", "r", "d", "e", "q_N", "e_N")
    moved = f | {name: regular(seed=5)[name] for name in vectors}
    assert_close(outputs(reuse(moved)), reference.solve_kkt(moved))
    for stale in regular(seed=5), f | {"R": 1.001 * f["R"]}, restricted():
        assert_solves(stale, reuse(stale))
    saddle = f | {name: 0 * f[name] for name in vectors} | {"R": -100 * f["R"]}
    assert reuse(saddle).status == clqr.Status.NOT_CONVEX
    with pytest.raises(ValueError, match="factorization belongs to another problem"):
        reuse(make(horizon=3))

    slope = jax.grad(lambda R: jnp.sum(reuse(moved | {"R": R}).u))(f["R"])
    assert np.vdot(slope, f["R"]) == pytest.approx(
        reference.derivative(moved, {"R": f["R"]})[1].sum()
    )
