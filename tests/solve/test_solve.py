"""Answers against dense linear algebra, for every kind of constraint and of hard problem."""

import jax
import numpy as np
import pytest
import reference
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
from clqr_jax import Status

both_methods = pytest.mark.parametrize("method", METHODS)


def redundant(f):
    f["C"][:, 2], f["D"][:, 2] = -3 * f["C"][:, 0], -3 * f["D"][:, 0]


def hidden_state_row(f):
    f["D"][:, 1] = 2 * f["D"][:, 0]


def more_rows_than_controls(f):
    f["C"][np.arange(N) % 4 != 3] = f["D"][np.arange(N) % 4 != 3] = 0


def waypoints(f):
    f["E"][np.arange(N) % 8 != 0] = 0


def row_and_its_derivative(f):
    f["C"][:-1, :1] = f["E"][1:, :1] @ f["A"][:-1] - 3 * f["E"][:-1, :1]
    f["D"][:-1, :1] = f["E"][1:, :1] @ f["B"][:-1]


def nilpotent(f):
    f["A"][:] = np.eye(n, k=1)


def unstable(f):
    f["A"] *= 5


def free_controls(f):
    f["R"][:] = f["M"][:] = 0


def concave_across_the_rows(f):
    C, D = f["C"][:, :1], f["D"][:, :1]
    f["Q"] -= 50 * C.swapaxes(1, 2) @ C
    f["M"] -= 50 * C.swapaxes(1, 2) @ D
    f["R"] -= 50 * D.swapaxes(1, 2) @ D


def concave_stages(f):
    """Adding x'Wx at a stage and taking it off at the one before keeps the curvature."""
    A, B = f["A"][:-1], f["B"][:-1]
    f["Q"][1:] += 20 * np.eye(n)
    f["Q"][:-1] -= 20 * A.swapaxes(1, 2) @ A
    f["M"][:-1] -= 20 * A.swapaxes(1, 2) @ B
    f["R"][:-1] -= 20 * B.swapaxes(1, 2) @ B


def no_control_effect(f):
    f["B"][:] = 0


KINDS = {
    "unconstrained": make(),
    "mixed": make(mixed=1),
    "state": make(state=1),
    "pinned": make(terminal=n),
    "all kinds": regular(),
    "redundant": make(mixed=1, edit=redundant),
    "hidden state row": make(mixed=2, edit=hidden_state_row),
    "more rows than controls": make(mixed=3, edit=more_rows_than_controls),
    "waypoints": make(state=2, edit=waypoints),
    "row and its derivative": make(state=1, edit=row_and_its_derivative),
    "nilpotent": make(terminal=n, edit=nilpotent),
    "unstable": make(terminal=2, edit=unstable),
    "zero R": make(mixed=1, edit=free_controls),
    "concave across the rows": make(mixed=1, edit=concave_across_the_rows),
    "concave stages": make(terminal=2, edit=concave_stages),
    "no control effect": make(edit=no_control_effect),
    "decaying mode": decaying_mode(),
}


@both_methods
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.quick
def test_matches_dense_solve(kind, method):
    assert_solves(KINDS[kind], solve(KINDS[kind], method))


@both_methods
@pytest.mark.quick
def test_multipliers_match_dense_kkt(method):
    assert_close(outputs(solve(regular(), method)), reference.solve_kkt(regular()))


@both_methods
def test_indefinite_costs_survive_the_rescue(method):
    f = decaying_mode()
    concave_stages(f)
    assert reference.least_curvature(f) > 0 > np.linalg.eigvalsh(f["R"]).min()
    assert_solves(f, solve(f, method))


@both_methods
@pytest.mark.parametrize("left", [1e-14, 1e-12, 1e-11])
def test_a_target_that_is_missed_by_less_than_tol(left, method):
    """An uncontrollable mode has decayed to almost, but not exactly, its pinned value."""
    f = decaying_mode()
    assert_close(solve(f | {"e_N": f["e_N"] + left}, method).x, reference.solve(f)[0], 1e-8)


@both_methods
def test_barrier_weights(method):
    f = regular()
    weights = 10.0 ** np.random.default_rng(0).integers(0, 11, (N, m))
    f["R"] = f["R"] + weights[..., None] * np.eye(m)
    solution = solve(f, method)
    assert solution.ok
    assert_close([solution.x, solution.u], reference.solve_kkt(f)[:2], 1e-7)


@both_methods
@pytest.mark.parametrize("step", [1e-1, 1e-3])
def test_chain_of_integrators_comes_to_rest(step, method):
    """With no state cost, the answer is the least-norm input, which has a closed form."""
    f = {name: np.zeros_like(value) for name, value in make().items()}
    f["A"][:], f["B"][:, -1, 0] = np.eye(n) + step * np.eye(n, k=1), step
    f["R"][:], f["E_N"], f["x0"] = np.eye(m), np.eye(n), np.eye(n)[0]
    unit = np.eye(n) + np.eye(n, k=1)
    reach = np.stack([np.linalg.matrix_power(unit, N - 1 - i)[:, -1] for i in range(N)], axis=1)
    solution = solve(f, method)
    assert solution.ok
    assert_close(solution.u[:, 0], -np.linalg.pinv(reach)[:, 0] / step**n, 1e-8)


@both_methods
def test_costs_discounted_to_nothing(method):
    f = regular()
    discount = 0.1 ** np.arange(N)
    scaled = f | {k: (f[k].T * discount).T for k in "QMRqr"}
    scaled |= {"Q_N": f["Q_N"] * 0.1**N, "q_N": f["q_N"] * 0.1**N}
    # In the variables x_i √discount_i the costs are those of f again.
    root = 0.1 ** (np.arange(N + 1) / 2)
    plain = f | {k: (f[k].T * root[:-1]).T for k in "qrde"} | {"c": f["c"] * root[1:, None]}
    plain |= {k: f[k] * root[1] for k in "AB"} | {k: f[k] * root[-1] for k in ("q_N", "e_N")}
    solution = solve(scaled, method)
    assert solution.ok
    assert_close(solution.x * root[:, None], reference.solve(plain)[0])


@both_methods
def test_zero_data_give_the_zero_trajectory(method):
    f = regular()
    f |= {k: 0 * f[k] for k in ("c", "q", "r", "d", "e", "q_N", "e_N", "x0")}
    solution = solve(f, method)
    assert solution.ok
    assert not any(np.any(part) for part in outputs(solution))


@both_methods
def test_trajectory_held_at_zero_against_a_linear_cost(method):
    f = make(mixed=m)
    f |= {"c": 0 * f["c"], "d": 0 * f["d"], "x0": 0 * f["x0"], "C": 0 * f["C"]}
    solution = solve(f, method)
    assert solution.ok
    assert np.abs(solution.u).max() < 1e-13


def changed(f, **entries):
    """Add to single entries, given as name=(index, amount)."""
    f = {name: value.copy() for name, value in f.items()}
    for name, (index, amount) in entries.items():
        f[name][index] += amount
    return f


def useless_control(f):
    v = np.array([0.6, 0.8])
    for name in "BMR":
        f[name][20] -= np.outer(f[name][20] @ v, v)
    f["R"][20] -= np.outer(v, v @ f["R"][20])


def start_restricted(f):
    f["E"][0, 0] = 1


def unreachable(f):
    f["A"][:, 0], f["B"][:, 0] = np.eye(n)[0], 0


def linear_in_one_control(f):
    f["B"][20, :, 0] = f["R"][20, 0] = f["R"][20, :, 0] = 0


TWICE = make(mixed=1, edit=redundant)
CONCAVE = changed(TWICE, R=(9, -1e3 * np.eye(m)))
FAILURES = {
    "contradiction": (changed(TWICE, d=((12, 2), 1.0)), Status.INFEASIBLE, 12),
    "small contradiction": (changed(TWICE, d=((12, 2), 1e-7)), Status.INFEASIBLE, 12),
    "zero row": (changed(make(), e=((30, 1), 1e-20)), Status.INFEASIBLE, 30),
    "zero terminal row": (changed(make(), e_N=(0, 1.0)), Status.INFEASIBLE, N),
    "x0 off its row": (changed(make(edit=start_restricted), x0=(0, 0.1)), Status.INFEASIBLE, 0),
    "unreachable": (changed(make(terminal=n, edit=unreachable), x0=(0, 1)), Status.INFEASIBLE, 0),
    "unreachable decaying": (changed(decaying_mode(), e_N=(0, 1)), Status.INFEASIBLE, None),
    "concave": (CONCAVE, Status.NOT_CONVEX, 9),
    "saddle": (make(edit=linear_in_one_control), Status.NOT_CONVEX, None),
    "singular": (make(edit=useless_control), Status.SINGULAR, 20),
    "no cost": (
        make() | {k: 0 * make()[k] for k in ("Q", "M", "R", "Q_N")},
        Status.SINGULAR,
        N - 1,
    ),
    "nan in A": (changed(TWICE, A=((7, 0, 0), np.nan)), Status.NOT_FINITE, 7),
    "inf in c": (changed(TWICE, c=((8, 0), np.inf)), Status.NOT_FINITE, 8),
    "nan in a zero row": (changed(TWICE, e=((5, 0), np.nan)), Status.NOT_FINITE, 5),
    "inf in Q_N": (changed(TWICE, Q_N=((0, 1), np.inf)), Status.NOT_FINITE, N),
    "nan in x0": (changed(TWICE, x0=(0, np.nan)), Status.NOT_FINITE, 0),
    "nan comes first": (changed(CONCAVE, e=((3, 0), 1), q=((6, 0), np.nan)), Status.NOT_FINITE, 6),
    "infeasible comes second": (changed(CONCAVE, d=((4, 2), 1.0)), Status.INFEASIBLE, 4),
}


@both_methods
@pytest.mark.parametrize("kind", FAILURES)
@pytest.mark.quick
def test_failures_are_named_and_finite(kind, method):
    f, status, stage = FAILURES[kind]
    solution = solve(f, method)
    assert Status(int(solution.status)) == status
    assert not solution.ok
    assert stage is None or int(solution.failed_stage) == stage
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
    assert not any(np.any(part) for part in outputs(solution))


def fading_controls(spacing):
    """One input and distinct modes, so any state can be reached, but only by huge controls."""
    f = {name: np.zeros_like(value) for name, value in make().items()}
    f["A"][:], f["B"][..., 0] = np.diag(1 - spacing * np.arange(n)), 1
    f["Q"][:], f["R"][:] = np.eye(n), np.eye(m)
    return f | {"E_N": np.eye(n), "x0": np.array([1.0, -2, 0.5, 3])}


def four_steps_to_rest(step):
    """Four integrators in a row have exactly one way to come to rest in four steps."""
    f = fading_controls(0)
    f["B"][:] = 0
    f["A"][:n], f["B"][:n, -1, 0] = np.eye(n) + step * np.eye(n, k=1), step
    return f


@pytest.mark.parametrize(
    ("method", "dtype", "smallest"),
    [("sequential", "float64", -8), ("parallel", "float64", -8), ("sequential", "float32", -4)],
)
@pytest.mark.parametrize("weak", [fading_controls, four_steps_to_rest])
def test_weak_controls_are_never_called_infeasible(weak, method, dtype, smallest):
    statuses = set()
    for weakness in np.logspace(-0.5, smallest, 40):
        solution = solve({k: v.astype(dtype) for k, v in weak(weakness).items()}, method)
        statuses.add(Status(int(solution.status)))
        assert np.abs(solution.x[-1]).max() < 1e-2
    assert statuses == {Status.SOLVED, Status.INACCURATE}


@pytest.mark.parametrize(("pole", "turned"), [(1, True), (1, False), (0.7, True)])
def test_a_target_for_a_mode_that_no_control_moves_is_infeasible(pole, turned):
    """That mode starts at 0 and stays there, and is asked to end at 0.1."""
    for seed in range(40):
        normal, f = np.random.default_rng(seed).standard_normal, fading_controls(0)
        T = np.linalg.qr(normal((n, n)))[0] if turned else np.eye(n)
        A, B = normal(f["A"].shape) / 2, normal(f["B"].shape)
        A[:, -1], B[:, -1] = pole * np.eye(n)[-1], 0
        f |= {"A": T @ A @ T.T, "B": T @ B, "x0": T[:, 0], "e_N": -0.1 * T[:, -1]}
        assert Status(int(solve(f).status)) == Status.INFEASIBLE, seed


@both_methods
def test_a_stationary_point_at_zero_is_no_minimum(method):
    f = CONCAVE | {k: 0 * CONCAVE[k] for k in ("c", "q", "r", "d", "q_N", "x0")}
    assert solve(f, method).status == Status.NOT_CONVEX


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("contradiction", "infeasible.*explain.*stage 12"),
        ("concave", "negative curvature"),
        ("singular", "no unique minimiser"),
        ("nan in A", "NaN or inf"),
    ],
)
def test_throw_names_the_cause(kind, words):
    with pytest.raises(clqr.SolveError, match=words) as caught:
        clqr.solve(problem(FAILURES[kind][0]))
    assert caught.value.status == FAILURES[kind][1]


def test_tolerances_are_obeyed():
    options = {"tol": 1e-10, "rank_tol": 1e-10}
    strict = solve(regular(), **options | {"tol": 1e-19})
    assert strict.status == Status.INACCURATE
    assert strict.residual > 1e-19
    nearly = FAILURES["small contradiction"][0]
    assert solve(nearly, **options).status == Status.INFEASIBLE
    assert_close(solve(nearly, **options | {"tol": 1e-5}).x, reference.solve(TWICE)[0], 1e-5)
    # Rows 1e-7 apart are two rows, unless the caller says that they are one.
    apart = make(
        mixed=1,
        edit=lambda f: (redundant(f), f["D"].__setitem__((..., 2, 0), f["D"][:, 2, 0] + 1e-7)),
    )
    assert_close(solve(apart, tol=1e-4, rank_tol=1e-5).x, reference.solve(TWICE)[0], 1e-4)
    assert np.abs(solve(apart, tol=1e-6, rank_tol=1e-10).x - reference.solve(TWICE)[0]).max() > 0.1


def single(f):
    return {name: value.astype(np.float32) for name, value in f.items()}


@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"hidden state row"}))
def test_float32(kind):
    solution = solve(single(KINDS[kind]))
    assert {leaf.dtype.name for leaf in outputs(solution)} == {"float32"}
    assert solution.ok
    assert_close([solution.x, solution.u], list(reference.solve(KINDS[kind])[:2]), 1e-3)


@pytest.mark.parametrize("kind", ["contradiction", "x0 off its row", "unreachable", "zero row"])
def test_float32_reports_what_is_clearly_infeasible(kind):
    assert solve(single(FAILURES[kind][0])).status == Status.INFEASIBLE


def test_float32_refuses_what_it_cannot_resolve():
    # Rounding these data to float32 already moves the exact answer by more than 0.1%.
    f = KINDS["hidden state row"]
    rounded = {name: value.astype(float) for name, value in single(f).items()}
    assert np.abs(reference.solve(rounded)[1] - reference.solve(f)[1]).max() > 5e-3
    assert solve(single(f)).status == Status.INACCURATE

    def nearly_twice(f):
        redundant(f)
        f["D"][:, 2, 0] += 1e-4

    with pytest.raises(clqr.SolveError, match=r"INACCURATE.*float64"):
        clqr.solve(problem(single(make(mixed=1, edit=nearly_twice))))
