"""The plots show the numbers they are given."""

import bounded
import matplotlib.pyplot as plt
import numpy as np
import pytest
from problems import N, make, n, problem, solve

import clqr_jax as clqr
from clqr_jax import plot


@pytest.fixture
def ax():
    figure, axes = plt.subplots()
    yield axes
    plt.close(figure)


def waypoint_at_10():
    return make(
        state=2, terminal=n, edit=lambda f: f["E"].__imul__((np.arange(N) == 10)[:, None, None])
    )


@pytest.mark.parametrize(("draw", "field"), [(plot.states, "x"), (plot.controls, "u")])
@pytest.mark.quick
def test_trajectories_with_constrained_stages(ax, draw, field):
    f = waypoint_at_10()
    solution = solve(f)
    assert draw(problem(f), solution, ax, components=[1], labels=["second"]) is ax
    (line,) = ax.lines
    np.testing.assert_array_equal(line.get_ydata()[:N], getattr(solution, field)[:N, 1])
    assert [patch.get_x() + 0.5 for patch in ax.patches] == [10, N]
    with pytest.raises(ValueError, match="INFEASIBLE"):
        draw(problem(f), solve(f | {"e": f["e"] + 1}), ax)


def test_the_point_that_a_failure_kept(ax):
    f = make(state=1)
    kept = solve(f | {"e": f["e"] + 1}, keep_failed=True)
    (line,) = plot.states(problem(f), kept, ax, components=[1]).lines
    assert not kept.ok and np.array_equal(line.get_ydata(), kept.x[:, 1])


def test_bounds_and_the_stages_at_them(ax):
    f = bounded.around_a_feasible_trajectory()
    p = bounded.problem(f)
    solution = clqr.solve(p)
    plot.controls(p, solution, ax, components=[1])
    _, lower, upper, circles = ax.lines
    for line, name in (lower, "u.lower"), (upper, "u.upper"):
        np.testing.assert_array_equal(line.get_ydata()[:-1], f[name][:, 1])
    at_one = (solution.u == f["u.lower"]) | (solution.u == f["u.upper"])
    np.testing.assert_array_equal(circles.get_xdata(), np.flatnonzero(at_one[:, 1]))
    assert plot.states(p, solution, ax) is plot.residuals(p, solution, ax)


def test_feasible_dimension(ax):
    assert plot.feasible_dimension(problem(waypoint_at_10()), ax) is ax
    assert ax.lines[0].get_ydata().tolist() == [4] * 10 + [2] + [4] * (N - 12) + [2, 0]


def test_residuals(ax):
    f = waypoint_at_10()
    f_moved = f | {"c": f["c"] + 0.5 * (np.arange(N) == 7)[:, None]}
    assert plot.residuals(problem(f_moved), solve(f), ax) is ax
    line = next(line for line in ax.lines if line.get_label() == "dynamics")
    assert line.get_xydata()[np.argmax(line.get_ydata())] == pytest.approx([7, 0.5])
    assert clqr.plot is plot


def test_bands_are_two_standard_deviations():
    walk = clqr.Problem(
        A=1, B=np.zeros((1, 0)), x0=[0.0], horizon=4, softness=clqr.Softness(dynamics=1)
    )
    ax = clqr.plot.states(walk, clqr.uncertainty(walk))
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == pytest.approx(2 * 4**0.5)


@pytest.mark.quick
def test_a_closed_loop_with_its_bounds_and_failures():
    x, u, status = np.arange(10.0).reshape(5, 2), np.ones((4, 1)), np.array([0, 2, 2, 10])
    limits = clqr.Bounds(np.full((4, 1), -np.inf), np.array([[1.0], [2], [3], [4]]))
    top, bottom = plot.closed_loop(clqr.mpc.Run(x, u, status, u_bounds=limits))
    np.testing.assert_array_equal([line.get_ydata() for line in top.lines], x.T)
    assert [line.get_ydata().tolist() for line in bottom.lines] == [[1] * 5, [1, 2, 3, 4, 4]]
    assert [(patch.get_x(), patch.get_width()) for patch in top.patches] == [(0.5, 2)]

    run = clqr.mpc.Run(x, u, status, y=x[:4, :1], reference=3 * u, dt=0.5)
    output, reference = plot.closed_loop(run, labels=["level"])[0].lines
    assert (output.get_label(), output.get_xdata().tolist()) == ("level", [0, 0.5, 1, 1.5])
    assert reference.get_ydata().tolist() == [3] * 4
    plt.close("all")
