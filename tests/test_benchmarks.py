"""The benchmarks' check of an accelerator, with the CPU standing in, and their branch counts."""

import jax
import jax.numpy as jnp
import pytest

import clqr_jax as clqr
from benchmarks import answers, branches
from clqr_jax._backend import platforms


@pytest.fixture(autouse=True)
def _usual_promotion():
    with jax.numpy_dtype_promotion("standard"):
        yield


def test_the_accelerators_answers_are_compared():
    kinds = {"policy": answers.KINDS["infinite horizon"]}
    rows = list(answers.rows(stand_in=True, kinds=kinds))
    assert [(row["dtype"], row["agrees"]) for row in rows] == [("float64", True), ("float32", True)]


def test_a_wrong_answer_stops_the_benchmarks():
    def off_by_a_little(_):
        value = platforms.by_platform(lambda: jnp.array(1.0), lambda: jnp.array(1.0001))
        return clqr.Status.SOLVED.code, value

    kinds = {"faulty": answers.Kind(lambda: None, off_by_a_little)}
    with pytest.raises(RuntimeError, match=r"wrong: faulty in float64\.$"):
        list(answers.rows(stand_in=True, kinds=kinds))


def test_branches_and_trips_are_counted():
    def halve_if_odd(k):
        return jax.lax.cond(k % 2 == 1, lambda: k // 2, lambda: k - 1)

    visits = branches.run(lambda k: jax.lax.while_loop(lambda k: k > 0, halve_if_odd, k), 11)
    assert visits == {(0, 0): 5, (0, 1): 4, (1, 1): 3, (1, 0): 1}  # 11, 5, 2, 1, 0
