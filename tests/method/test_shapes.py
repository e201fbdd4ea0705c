"""Horizons and sizes at the edges."""

import jax
import numpy as np
import pytest
import reference
from problems import METHODS, assert_close, assert_solves, hide_a_decaying_mode, make, problem

import clqr_jax as clqr
from clqr_jax._backend.float_bits import unscale
from clqr_jax._checked.linear_solve import assemble
from clqr_jax._checked.scaling import scale_data
from clqr_jax._kkt.assembly import as_variables
from clqr_jax._method.substitution import substitute


def eliminate_and_substitute(f, method):
    """The main path alone: no refinement or rescue can hide a fault, or lengthen compilation."""
    factored = clqr.factor(problem(f), method)
    rhs = scale_data(factored.scaled, assemble(problem(f), factored.plan)[1])
    z = jax.jit(substitute)(factored.factors, rhs.table(factored.sizes.d))
    x, u, multipliers = as_variables(unscale(z, factored.scaled.D + rhs.beta), factored.sizes)
    assert factored.can_eliminate
    assert_close([x, u], list(reference.solve(f)[:2]))
    assert reference.kkt_error(f, x, u, multipliers) < 1e-11


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("horizon", [1, 2, 14, 15])
def test_horizons(horizon, method):
    f = make(state=1, terminal=1, horizon=horizon, sizes=(3, 2, 0, 1, 1))
    eliminate_and_substitute(f, method)


def test_domains_that_reach_across_blocks():
    """One state is out of the controls' reach, so the terminal rows restrict all 65 stages."""

    def isolate(f):
        f["A"][:, 0], f["B"][:, 0] = np.eye(3)[0], 0

    f = make(terminal=3, horizon=65, sizes=(3, 2, 0, 0, 3), edit=isolate)
    eliminate_and_substitute(f, "parallel")


@pytest.mark.parametrize("reach", [1, 7, 8, 9, 10, 40])
def test_domains_that_settle_after_any_number_of_sweeps(reach):
    """A terminal row reaches back to the only stage at which a control moves its state."""

    def isolate(f):
        f["A"][:, 0], f["B"][:, 0], f["E_N"][0] = np.eye(3)[0], 0, np.eye(3)[0]
        f["B"][-reach, 0] = 1

    f = make(terminal=1, horizon=65, sizes=(3, 2, 0, 0, 3), edit=isolate)
    eliminate_and_substitute(f, "parallel")
    dimensions = clqr.feasible_domains(problem(f), "parallel").dimension
    assert dimensions.tolist() == [3] * (66 - reach) + [2] * reach


def test_a_row_that_is_spread_over_many_states_is_not_lost():
    """No control changes the sum of the states. In float32, a projector barely shows that row."""
    n = 64
    with jax.enable_x64(False):
        kept_sum = clqr.Problem(
            A=np.eye(n), B=np.eye(n)[0] - np.eye(n)[1], E_N=np.ones((1, n)), e_N=[-n],
            x0=np.ones(n), horizon=6,
        )  # fmt: skip
        assert clqr.feasible_domains(kept_sum, "parallel").dimension.tolist() == [n - 1] * 7


@pytest.mark.parametrize("method", METHODS)
def test_shortcut_when_no_state_is_restricted(method):
    eliminate_and_substitute(make(mixed=1, horizon=4, sizes=(2, 2, 1, 0, 0)), method)


def test_many_states():
    """The last stage inherits three rows, and the others take the branch for a single one."""
    f = make(mixed=2, state=1, terminal=3, horizon=5, sizes=(65, 8, 2, 1, 3))
    eliminate_and_substitute(f, "sequential")


def test_rescue_with_more_terminal_rows_than_states():
    f = make(mixed=1, terminal=12, horizon=30, sizes=(11, 6, 12, 0, 12), edit=hide_a_decaying_mode)
    assert_solves(f, clqr.solve(problem(f)))


@pytest.mark.parametrize("method", METHODS)
def test_no_stages(method):
    f = make(terminal=1, horizon=0, sizes=(2, 1, 0, 0, 1))
    assert_solves(f, clqr.solve(problem(f), method))
    moved = clqr.solve(problem(f | {"x0": f["x0"] + 1}), method, throw=False)
    assert (moved.status, moved.failed_stage) == (clqr.Status.INFEASIBLE, 0)


def test_no_controls():
    f = make(horizon=3, sizes=(2, 0, 0, 0, 0))
    assert_solves(f, clqr.solve(problem(f)))


def test_sizes_that_vary_by_stage():
    normal = np.random.default_rng(0).standard_normal
    ns, ms, ps = [2, 3, 1, 3, 2], [2, 1, 0, 2], [1, 0, 0, 1]
    stages = [
        {"A": normal((k, n)), "B": normal((k, m)), "c": normal(k), "Q": 2.0, "R": np.eye(m)}
        | {"q": normal(n), "D": normal((p, m)), "d": normal(p)}
        for n, k, m, p in zip(ns, ns[1:], ms, ps, strict=False)
    ]
    varying = clqr.Problem.from_stages(stages, x0=[1, 2], Q_N=1, E_N=[[1, 1]], e_N=[-1])
    solution = clqr.solve(varying)
    x, u = unpadded = solution.unpad(varying)
    assert [len(a) for a in x] == ns
    assert [len(a) for a in u] == ms
    assert [len(a) for a in unpadded.multipliers.mixed] == ps

    # The same problem by hand: extra states stay zero, and extra controls cost but do nothing.
    f = {name: 0 * value for name, value in make(horizon=4, sizes=(3, 2, 1, 0, 1)).items()}
    f["R"][:], f["Q"][:], f["Q_N"] = np.eye(2), 2 * np.eye(3), np.eye(3)
    for i, stage in enumerate(stages):
        for name in "ABcqDd":
            f[name][i][tuple(map(slice, stage[name].shape))] = stage[name]
    f |= {"x0": np.array([1.0, 2, 0]), "E_N": np.array([[1.0, 1, 0]]), "e_N": np.array([-1.0])}
    assert_solves(f, solution)
    # What is written into the padding later is ignored.
    filled = clqr.solve(varying.replace(x0=[1, 2, 7], B=np.where(varying.B == 0, 9, varying.B)))
    assert_solves(f, filled)
    assert list(clqr.feasible_domains(varying).dimension) == [2, 3, 1, 3, 1]


def test_a_very_long_horizon():
    """Along a line to the end, every control is the same, so each stage's must be there."""
    N = 40000
    p = clqr.Problem(A=1, B=np.ones((N, 1, 1)), R=1, E_N=1, e_N=-N, x0=0)
    assert_close(clqr.solve(p, "parallel").x[:, 0], np.arange(N + 1.0))
