"""Test problems. Most share one shape, with unused rows zero, and so one compilation."""

import jax
import numpy as np
import reference
from numpy.testing import assert_allclose

import clqr_jax as clqr

METHODS = ("sequential", "parallel")
N, n, m = 35, 4, 2  # three blocks of the parallel method, the last one partly filled


def make(seed=0, *, mixed=0, state=0, terminal=0, horizon=N, sizes=(n, m, 3, 2, 4), edit=None):
    """Return fields whose rows hold along a random trajectory. `edit` may change the matrices."""
    normal, (n, m, p, s, s_N) = np.random.default_rng(seed).standard_normal, sizes
    root = normal((horizon + 1, n + m, n + m)) / (n + m) ** 0.5
    cost = root @ root.swapaxes(1, 2) + np.eye(n + m)
    f = {
        "A": 0.7 * np.eye(n) + 0.15 * normal((horizon, n, n)),
        "B": normal((horizon, n, m)),
        "Q": cost[:-1, :n, :n],
        "M": cost[:-1, :n, n:],
        "R": cost[:-1, n:, n:],
        "Q_N": cost[-1, :n, :n],
        "q": normal((horizon, n)),
        "r": normal((horizon, m)),
        "q_N": normal(n),
        "C": 0.3 * normal((horizon, p, n)),
        "D": normal((horizon, p, m)),
        "E": normal((horizon, s, n)),
        "E_N": normal((s_N, n)),
    }
    f["C"][:, mixed:] = f["D"][:, mixed:] = f["E"][:, state:] = f["E"][:1] = f["E_N"][terminal:] = 0
    if edit:
        edit(f)
    x, u = normal((horizon + 1, n, 1)), normal((horizon, m, 1))
    f["c"] = (x[1:] - f["A"] @ x[:-1] - f["B"] @ u)[..., 0]
    f["d"], f["e"] = -(f["C"] @ x[:-1] + f["D"] @ u)[..., 0], -(f["E"] @ x[:-1])[..., 0]
    return f | {"e_N": -(f["E_N"] @ x[-1])[:, 0], "x0": x[0, :, 0]}


def regular(seed=0, **options):
    """Every kind of row, all independent, so that every derivative exists."""

    def alternate(f):
        f["C"][1::2] = f["D"][1::2] = f["E"][1::2] = f["C"][-2:] = f["D"][-2:] = 0

    return make(seed, mixed=1, state=1, terminal=1, edit=alternate, **options)


def hide_a_decaying_mode(f, seed=0):
    turn = np.linalg.qr(np.random.default_rng(seed).standard_normal(f["Q_N"].shape))[0]
    f["A"][:, 0], f["B"][:, 0] = 0.2 * np.eye(len(turn))[0], 0
    f["A"], f["B"] = turn @ f["A"] @ turn.T, turn @ f["B"]


def decaying_mode(seed=0):
    """A pinned end and a hidden mode that no control moves, which elimination cannot solve."""
    return make(seed, terminal=n, edit=lambda f: hide_a_decaying_mode(f, seed))


def direction(f, names, seed=1):
    """A random direction in some fields that leaves zero rows zero."""
    normal = np.random.default_rng(seed).standard_normal
    return {k: normal(v.shape) * (v != 0) * (k in names) for k, v in f.items()}


def problem(f):
    return clqr.Problem(**f, horizon=len(f["A"]))


def solve(f, method="sequential", **options):
    return clqr.solve(problem(f), method, throw=False, **options)


def outputs(solution):
    """What `reference.solve_kkt` returns, from a solution."""
    return [solution.x, solution.u, solution.objective, *solution.multipliers]


def assert_close(actual, expected, tol=1e-9):
    """Compare lists of arrays, each relative to its largest expected entry."""
    for a, b in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        assert np.shape(a) == np.shape(b)
        assert_allclose(a, b, rtol=0, atol=tol * (np.abs(b).max(initial=0) or 1))


def assert_solves(f, solution, tol=1e-9):
    assert clqr.Status(int(solution.status)) == clqr.Status.SOLVED
    assert int(solution.failed_stage) == -1
    assert_close([solution.x, solution.u, solution.objective], list(reference.solve(f)), tol)
    assert reference.kkt_error(f, solution.x, solution.u, solution.multipliers) < tol / 100
