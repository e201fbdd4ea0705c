"""Files that earlier releases wrote open with the same values."""

import pickle
import pickletools
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import clqr_jax as clqr
from clqr_jax.learning import QuadraticCost

FORMAT_1 = Path(__file__).parents[1] / "stored" / "format_1"
NAMES = ["problem", "padded_problem", "solution", "cost"]


def unpickled(name):
    return pickle.loads((FORMAT_1 / f"{name}.pickle").read_bytes())


def assert_has_stored_values(name, loaded):
    stored = {k: v for k, v in np.load(FORMAT_1 / "values.npz").items() if k.startswith(f"{name}.")}
    assert stored
    for key, expected in stored.items():
        value = loaded
        for attribute in key.split(".")[1:]:
            value = getattr(value, attribute)
        assert_allclose(value, expected, rtol=1e-15, atol=0, strict=True, err_msg=key)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.core
def test_pickles(name):
    loaded = unpickled(name)
    assert_has_stored_values(name, loaded)
    assert_has_stored_values(name, jax.tree.map(lambda leaf: leaf, loaded))
    assert type(loaded).__name__ in repr(loaded)


def blank_problem():
    zero = np.zeros((2, 2))
    return clqr.Problem(A=zero, B=zero[0], R=1, x0=zero[0], E_N=zero, horizon=4)


TEMPLATES = {
    "problem": blank_problem,
    "padded_problem": lambda: jax.tree.map(lambda leaf: 0 * leaf, unpickled("padded_problem")),
    "solution": lambda: clqr.solve(blank_problem()),
    "cost": lambda: QuadraticCost.identity(2, 1),
}


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.core
def test_leaf_files(name):
    loaded = eqx.tree_deserialise_leaves(FORMAT_1 / f"{name}.eqx", TEMPLATES[name]())
    for found, expected in zip(*map(jax.tree.leaves, (loaded, unpickled(name))), strict=True):
        assert_array_equal(found, expected, strict=True)


def test_a_stored_problem_has_its_stored_solution():
    problem, stored = unpickled("problem"), unpickled("solution")
    solution = clqr.solve(problem)
    assert jax.tree.structure(problem) == jax.tree.structure(blank_problem())
    assert jax.tree.structure(solution) == jax.tree.structure(stored)
    assert_allclose(solution.u, stored.u, rtol=1e-10)


@pytest.mark.parametrize("name", NAMES)
def test_new_pickles_name_public_paths(name):
    written = pickle.dumps(unpickled(name))
    words = {word for _, word, _ in pickletools.genops(written) if isinstance(word, str)}
    assert {w for w in words if w.startswith("clqr_jax")} <= {"clqr_jax", "clqr_jax.learning"}
    assert_has_stored_values(name, pickle.loads(written))
