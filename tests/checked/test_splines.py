"""Minimum-snap splines with very uneven segments, against answers in rational arithmetic."""

from fractions import Fraction
from math import factorial, perm

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from problems import METHODS

import clqr_jax as clqr

ORDER = 4
CASES = {
    "even": ([1.0, 1.5, 1.0, 2.0], [0, 1, 2, 3.5, 5]),
    "short start": ([0.02, 2.1, 1.7, 1.6], [0, 0, 2, 3.5, 5]),
    "shorter start": ([0.005, 2.1, 1.7, 1.6], [0, 0.005, 2, 3, 5]),
    "short middle": ([3.0, 0.03, 2.5, 4.0], [1, 2, 2.02, 0, 1]),
    "short end": ([12.0, 9.0, 14.0, 0.1], [0, -3, 4, 1.001, 1]),
}


def spline(durations, waypoints):
    """A stage is a segment: its state holds derivatives 0 to 3, and its controls 4 to 7."""
    T, k = jnp.asarray(durations)[:, None, None], np.arange(2 * ORDER)
    factorials = np.array([factorial(i) for i in k], T.dtype)
    gap = (k[None] - k[:ORDER, None])[None]
    maps = jnp.where(gap >= 0, T ** np.abs(gap).astype(T.dtype) / factorials[np.abs(gap)], 0)
    degree = (k[:ORDER, None] + k[None, :ORDER] + 1)[None].astype(T.dtype)
    R = 2 * T**degree / degree / np.outer(factorials[:ORDER], factorials[:ORDER])[None]
    points, eye = np.asarray(waypoints, T.dtype), np.eye(ORDER, dtype=T.dtype)
    return clqr.Problem(
        A=maps[..., :ORDER], B=maps[..., ORDER:], R=R, x0=points[0] * eye[0],
        E=eye[:1], e=-points[:-1, None], E_N=eye, e_N=-points[-1] * eye[0],
    )  # fmt: skip


def exact(durations, waypoints):
    """Return each segment's derivatives at its start, and the integral of the squared snap.

    The minimiser is the interpolant of degree 7 whose first six derivatives are continuous.
    """
    size, rows = 2 * ORDER, []

    def at(segment, time, derivative):
        row = np.zeros(size * len(durations) + 1, object)
        for j in range(derivative, size):
            row[size * segment + j] = perm(j, derivative) * Fraction(time) ** (j - derivative)
        return row

    for i, T in enumerate(durations):
        for time, point in (0, waypoints[i]), (T, waypoints[i + 1]):
            rows.append(np.append(at(i, time, 0)[:-1], Fraction(point)))
        if i:
            rows += [at(i - 1, durations[i - 1], k) - at(i, 0, k) for k in range(1, size - 1)]
    rows += [at(i, time, k) for i, time in ((0, 0), (i, T)) for k in range(1, ORDER)]
    for k in range(len(rows)):
        pivot = rows.pop(next(i for i in range(k, len(rows)) if rows[i][k]))
        pivot = pivot / pivot[k]
        rows = [row - row[k] * pivot if row[k] else row for row in rows]
        rows.insert(k, pivot)
    coefficients, high = np.array(rows)[:, -1].reshape(-1, size), range(ORDER, size)
    cost = sum(
        perm(j, ORDER) * a[j] * perm(k, ORDER) * a[k] * Fraction(T) ** power / power
        for a, T in zip(coefficients, durations, strict=True)
        for j in high
        for k in high
        for power in [j + k - size + 1]
    )
    return coefficients.astype(float) * [factorial(j) for j in range(size)], cost


def error(solution, expected):
    """The largest error of a state or control, relative to its own size along the horizon."""
    found = np.hstack([solution.x[:-1], solution.u])
    return (np.abs(found - expected).max(0) / np.abs(expected).max(0)).max()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("case", CASES)
def test_splines_are_exact(case, method):
    derivatives, cost = exact(*CASES[case])
    solution = clqr.solve(spline(*CASES[case]), method)
    assert error(solution, derivatives) < 1e-6
    assert solution.objective == pytest.approx(float(cost), rel=1e-7)


def test_float32_is_right_or_says_that_it_cannot_tell():
    solved = set()
    for case, (durations, waypoints) in CASES.items():
        rounded = spline(np.float32(durations), waypoints)
        solution = clqr.solve(rounded, throw=False)
        if solution.ok:
            solved.add(case)
            # Rounding the data moves "short middle" by up to 8e-3, so solve the rounded problem.
            wide = clqr.solve(jax.tree.map(np.float64, rounded))
            assert error(solution, np.hstack([wide.x[:-1], wide.u])) < 2e-3, case
        else:
            assert solution.status == clqr.Status.INACCURATE, case
    assert "even" in solved


@pytest.mark.parametrize("case", ["even", "short start"])
def test_gradient_of_the_cost_with_respect_to_the_durations(case):
    (durations, waypoints), h = CASES[case], Fraction(1, 10**12)
    found = jax.grad(lambda T: clqr.solve(spline(T, waypoints)).objective)(np.array(durations))
    for i, slope in enumerate(found):
        moved = [Fraction(T) + h * (i == j) for j, T in enumerate(durations)]
        expected = (exact(moved, waypoints)[1] - exact(durations, waypoints)[1]) / h
        assert slope == pytest.approx(float(expected), rel=1e-6)
