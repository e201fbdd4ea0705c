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

STORED = Path(__file__).parents[1] / "stored"
FILES = [
    *(f"format_1/{name}" for name in ("problem", "padded_problem", "solution", "cost")),
    *(f"format_2/{name}" for name in ("problem", "solution", "smoothed_solution", "cost")),
    *(f"format_2/{name}" for name in ("bounds", "softness")),
]


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


def assert_has_stored_values(name, loaded):
    path = STORED / name
    values = np.load(path.parent / "values.npz")
    stored = {key: value for key, value in values.items() if key.startswith(f"{path.name}.")}
    assert stored
    for key, expected in stored.items():
        value = loaded
        for attribute in key.split(".")[1:]:
            value = getattr(value, attribute)
        assert_allclose(value, expected, rtol=1e-15, atol=0, strict=True, err_msg=key)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.core
def test_pickles(name):
    loaded = unpickled(name)
    assert_has_stored_values(name, loaded)
    assert_has_stored_values(name, jax.tree.map(lambda leaf: leaf, loaded))
    assert type(loaded).__name__ in repr(loaded)


def blank_problem():
    zero = np.zeros((2, 2))
    return clqr.Problem(A=zero, B=zero[0], R=1, x0=zero[0], E_N=zero, horizon=4)


def template(name):
    """Build it as a user would, where that needs no solve with bounds."""
    if name == "format_1/problem":
        return blank_problem()
    if name == "format_1/solution":
        return clqr.solve(blank_problem())
    if name.endswith("cost"):
        return QuadraticCost.identity(2, 1)
    return jax.tree.map(lambda leaf: 0 * leaf, unpickled(name))


@pytest.mark.parametrize("name", FILES)
@pytest.mark.core
def test_leaf_files(name):
    loaded = eqx.tree_deserialise_leaves(STORED / f"{name}.eqx", template(name))
    for found, expected in zip(*map(jax.tree.leaves, (loaded, unpickled(name))), strict=True):
        assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(
    ("name", "smoothing"),
    [("format_1/solution", 0), ("format_2/solution", 0), ("format_2/smoothed_solution", 0.1)],
)
def test_a_stored_problem_has_its_stored_solution(name, smoothing):
    problem, stored = unpickled(Path(name).with_name("problem")), unpickled(name)
    solution = clqr.solve(problem, smoothing=smoothing)
    assert jax.tree.structure(problem) == jax.tree.structure(problem.replace())
    assert jax.tree.structure(solution) == jax.tree.structure(stored)
    assert_allclose(solution.u, stored.u, rtol=1e-10)
    loaded = eqx.tree_deserialise_leaves(STORED / f"{name}.eqx", solution)
    assert_array_equal(loaded.u, stored.u)


@pytest.mark.parametrize("name", FILES)
def test_new_pickles_name_public_paths(name):
    written = pickle.dumps(unpickled(name))
    words = {word for _, word, _ in pickletools.genops(written) if isinstance(word, str)}
    assert {w for w in words if w.startswith("clqr_jax")} <= {"clqr_jax", "clqr_jax.learning"}
    assert_has_stored_values(name, pickle.loads(written))
