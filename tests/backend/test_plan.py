"""The shortcuts of a looped scan give the outputs of the plain recursion."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from clqr_jax._backend import long_loops
from clqr_jax._backend.plan import Plan, Repeated, Shifted

SLOTS = 16


def step(level, stage):
    """Raise a level by the stage's first entry, up to its second."""
    level = jnp.minimum(level + stage[0], stage[1])
    return level, level


@pytest.mark.parametrize("ends", [1, 3])
def test_skipping_changes_no_output(ends):
    def both(distinct, used):
        plan, stages = Plan(SLOTS, looped=True, used=used), Repeated(distinct)
        start = jnp.zeros(())
        return plan.scan_until_steady(step, start, stages), plan.scan(step, start, stages, True)[1]

    batch = np.random.default_rng(0).integers(0, 4, (50, 2 * ends + 1, 2)).astype(float)
    one, together = jax.jit(both), jax.jit(jax.vmap(both, (0, None)))
    for used in np.arange(2, SLOTS + 1, dtype=np.int32):
        np.testing.assert_array_equal(*together(batch, used))
        for distinct in batch:
            np.testing.assert_array_equal(*one(distinct, used))


def test_steady_steps_are_skipped():
    calls = []

    def counted(level, stage):
        jax.debug.callback(lambda: calls.append(None))
        return step(level, stage)

    stages = Repeated(jnp.array([[1.0, 9], [1, 3], [1, 9]]))
    levels = Plan(SLOTS, looped=True).scan_until_steady(counted, jnp.zeros(()), stages)
    assert levels.tolist() == [4, *[3] * (SLOTS - 3), 2, 1]
    assert len(calls) == 5  # the two ends, two that rise, and one that finds no change


@pytest.mark.quick
@pytest.mark.parametrize(
    ("slots", "width", "conditionals"), [(3000, 16, 3), (1000, 16, 0), (20, 2000, 0)]
)
def test_only_a_long_loop_of_small_stages_gets_conditionals(
    slots, width, conditionals, monkeypatch
):
    monkeypatch.setattr(long_loops, "_SPLITS_LOOPS", True)

    def add(total, entries):
        return (total + entries[0] * entries[1],) * 2

    def sums(stack):
        plan, stages = Plan(slots - 1, looped=True), (stack, Shifted(stack, 1))
        return plan.scan(add, jnp.zeros(width), stages)[1]

    batch = np.random.default_rng(0).integers(0, 9, (2, slots, width)).astype(float)
    expected = np.cumsum(batch[:, :-1] * batch[:, 1:], axis=1)
    np.testing.assert_array_equal(jax.jit(jax.vmap(sums))(batch), expected)
    assert jax.jit(sums).lower(batch[0]).as_text().count("stablehlo.case") == conditionals
