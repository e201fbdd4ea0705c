"""What a nonlinear solve leaves when it fails, or is cut short."""

import jax
import numpy as np
import plants
from plants import EVERYTHING, data, solve
from problems import assert_close

import clqr_jax as clqr
from clqr_jax import Status


@jax.jit
def kept(a, warm, max_iter):
    options = {"throw": False, "keep_failed": True, "warm_start": warm, "max_iter": max_iter}
    return clqr.solve(plants.problem(a), **options)


def cold(a, max_iter=500):
    return kept(a, solve(data(wall=-1)), max_iter)  # A warm start that has failed is ignored.


def test_the_residual_at_the_limit_falls_towards_the_solution():
    a = data(**EVERYTHING)
    count = int(solve(a).iterations)
    first, last = (solve(a, max_iter=limit) for limit in (1, count - 1))
    assert first.status == last.status == Status.ITERATION_LIMIT
    assert 1e-2 < first.residual < 1 and last.residual < 1e-6


def test_an_infeasible_problem_leaves_its_least_violation():
    """No sine reaches 1.5, so the best that can be done is a right angle at the end."""
    a = data(pinned=1, end=1.5)
    found = cold(a)
    assert found.status == Status.LOCALLY_INFEASIBLE and 0.01 < found.residual < 1
    assert np.sin(found.x[-1, 0]) > 0.99 and np.array_equal(found.x[0], a["x0"])
    assert solve(a).residual == 1


def test_a_flat_minimum_leaves_a_minimiser():
    found = cold(data(weight=0, powers=[0, 0, 0, 0], speed=1e4))
    assert not found.ok and found.residual < 1e-6 and abs(found.objective) < 1e-10
    gaps = jax.vmap(plants.dynamics, (0, 0, None, None))(found.x[:-1], found.u, 0, data())
    assert_close(gaps, found.x[1:])


def test_data_that_are_not_finite_leave_zeros():
    found = cold(data(gravity=np.nan))
    assert found.status == Status.NOT_FINITE and found.residual == 1 and not found.x.any()


def test_one_iteration_moves_a_warm_start_towards_the_new_state():
    """With so large a change, Newton's method on the old active set fails."""
    old, new = data(**EVERYTHING), data(**EVERYTHING | {"x0": [1.3, -0.4]})
    plan, goal = solve(old), solve(new)
    for _ in range(3):
        moved = kept(new, plan, 1)
        assert moved.iterations == 1 and np.abs(moved.u - plan.u).max() > 1e-6
        plan = moved
    assert np.abs(plan.x[1] - goal.x[1]).max() < np.abs(solve(old).x[1] - goal.x[1]).max() / 2
