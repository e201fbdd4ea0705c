"""A stage that never changes is kept once. Nothing else may tell it from a stack of copies."""

import jax
import numpy as np
import pytest
import reference
from problems import assert_close, assert_solves, hide_a_decaying_mode, make, problem

import clqr_jax as clqr

MATRICES = "ABQMRCDE"


def alike(horizon, edit=None, **options):
    """Return stacks whose matrices are copies, and the problem that states them once."""

    def repeat(f):
        if edit:
            edit(f)
        for name in MATRICES:
            f[name][:] = f[name][-1:]

    f = make(horizon=horizon, edit=repeat, **options)
    return f, clqr.Problem(**f | {name: f[name][0] for name in MATRICES}, horizon=horizon)


@pytest.mark.parametrize("horizon", [1, 2, 9])
@pytest.mark.parametrize("sizes", [(4, 2, 3, 2, 4), (4, 2, 0, 0, 0)])
def test_the_answer(horizon, sizes):
    f, once = alike(horizon, mixed=1, terminal=1, sizes=sizes)
    assert_solves(f, clqr.solve(once))


@pytest.mark.parametrize(
    "rows",
    [{"terminal": 4}, {"state": 1}, {"state": 1, "terminal": 1}, {"mixed": 2, "terminal": 1}],
)
def test_eliminations_are_copied_only_once_the_domains_stop_changing(rows):
    """With two mixed rows no control is left, so the terminal row changes every domain."""
    f, once = alike(9, **rows)
    assert_solves(f, clqr.solve(once, rescue=False))


def test_the_rescue_and_the_policy():
    f, once = alike(35, hide_a_decaying_mode, terminal=4)
    assert clqr.solve(once, rescue=False, throw=False).status == clqr.Status.INACCURATE
    assert_solves(f, clqr.solve(once))
    f, once = alike(9, mixed=1)
    law = clqr.policy(once)
    assert_close(law.K[0] @ f["x0"] + law.k[0], reference.solve(f)[1][0])


def test_a_factorization_serves_both_forms_and_no_other_matrices():
    f, once = alike(9, mixed=1, terminal=1)
    for factored, solved in (once, once), (once, problem(f)), (problem(f), once):
        assert_solves(f, clqr.solve(solved, factorization=clqr.factor(factored), rescue=False))
    assert jax.tree.structure(clqr.factor(once)) == jax.tree.structure(clqr.factor(problem(f)))
    f["A"][4] *= 2
    assert_solves(f, clqr.solve(problem(f), factorization=clqr.factor(once)))


def test_a_gradient_saves_no_copy_of_the_stage():
    _, once = alike(500, sizes=(4, 2, 0, 0, 0))
    saved = jax.eval_shape(lambda p: jax.vjp(lambda own: clqr.solve(own).u, p)[1], once)
    shapes = [leaf.shape for leaf in jax.tree.leaves(saved)]
    assert (3, 10, 6) in shapes and (502, 10, 6) not in shapes and (502, 4, 6) not in shapes


@pytest.mark.parametrize(("name", "stage"), [("A", 0), ("Q_N", 9)])
def test_a_flaw_is_found_at_its_stage(name, stage):
    _, once = alike(9, mixed=1, terminal=1)
    found = clqr.solve(once.replace(**{name: np.nan * getattr(once, name)}), throw=False)
    assert (found.status, found.failed_stage) == (clqr.Status.NOT_FINITE, stage)
