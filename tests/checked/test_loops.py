"""Gradients through closed loops: their values, and what is saved for them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import reference
from problems import assert_close, make

import clqr_jax as clqr
from clqr_jax._backend import platforms

N, n, m, STEPS, BATCH = 7, 3, 2, 5, 9
ONCE = {"Q_N", "q_N", "E_N", "e_N", "x0"}
STARTS = np.random.default_rng(0).standard_normal((BATCH, n))


def plant(seed, rows):
    f = make(seed, mixed=rows, horizon=N, sizes=(n, m, rows, 0, 0))
    return {name: value if name in ONCE else value[0] for name, value in f.items()}


def ours(f, last=None, **options):
    return clqr.solve(clqr.Problem(**f, horizon=N), warm_start=last, throw=False, **options)


def dense_control(f):
    stacks = {k: v if k in ONCE else np.broadcast_to(v, (N, *v.shape)) for k, v in f.items()}
    return reference.solve_kkt(stacks)[1][0]


def posed(f, weight, x, scheduled):
    return f | {"Q": f["Q"] * (weight + x @ x if scheduled else weight), "x0": x}


def loop(weight, f, start, scheduled, wrap=lambda step: step):
    def step(x, _):
        u = ours(posed(f, weight, x, scheduled)).u[0]
        return f["A"] @ x + f["B"] @ u, u @ u

    return jnp.sum(jax.lax.scan(wrap(step), start, length=STEPS)[1])


def dense_loop(weight, f, x, scheduled):
    total = 0
    for _ in range(STEPS):
        u = dense_control(posed(f, weight, x, scheduled))
        x, total = f["A"] @ x + f["B"] @ u, total + u @ u
    return total


def batch_of(own_plants, rows):
    plants = [plant(own_plants * seed, rows) for seed in range(BATCH)]
    given = jax.tree.map(lambda *leaves: np.stack(leaves), *plants) if own_plants else plants[0]
    return plants, given, (None, 0 if own_plants else None, 0, None)


def saved_for_each_step(function):
    """Count the numbers that a gradient keeps in stacks along the loop's steps."""
    saved = jax.eval_shape(lambda weight: jax.vjp(function, weight)[1], 1.5)
    return sum(leaf.size for leaf in jax.tree.leaves(saved) if leaf.shape[:1] == (STEPS,)) / STEPS


def jax_saves_constants_once():
    """Up to 0.12.1, JAX moves what no step changes out of a scan that it differentiates."""

    def last(weight):
        return jax.lax.scan(lambda x, _: (x + jnp.sin(weight), None), 0.0, length=STEPS)[0]

    return saved_for_each_step(last) == 0


@pytest.mark.parametrize(
    ("own_plants", "scheduled", "rows"), [(False, False, 1), (True, False, 1), (False, True, 0)]
)
def test_the_gradient_of_a_batch_of_loops(own_plants, scheduled, rows):
    plants, given, axes = batch_of(own_plants, rows)
    total = jax.value_and_grad(lambda w: jnp.sum(jax.vmap(loop, axes)(w, given, STARTS, scheduled)))
    pairs = zip(plants, STARTS, strict=True)
    exact = sum(dense_loop(1.5 + 1e-30j, f, x, scheduled) for f, x in pairs)
    assert_close(list(jax.jit(total)(1.5)), [exact.real, exact.imag * 1e30])


@pytest.mark.parametrize("own_plants", [False, True])
@pytest.mark.parametrize("kinds", [(platforms.CPU,), (platforms.ACCELERATOR,)])
def test_factors_of_unchanging_matrices_are_saved_once(own_plants, kinds, monkeypatch):
    if not jax_saves_constants_once():
        pytest.skip("This JAX saves every step's own copy.")
    monkeypatch.setattr(platforms, "available", lambda: kinds)
    _, given, axes = batch_of(own_plants, rows=1)
    saved = saved_for_each_step(lambda w: jax.vmap(loop, axes)(w, given, STARTS, False))
    unknowns = (N + 2) * (2 * n + m + 1)
    assert unknowns / 2 < saved / BATCH < 2.5 * unknowns


def test_a_checkpointed_loop_saves_only_its_states():
    f = plant(0, rows=1)
    assert saved_for_each_step(lambda w: loop(w, f, STARTS[0], False, jax.checkpoint)) == n


@pytest.mark.parametrize("smoothing", [0.0, 0.05])
def test_a_warm_loop_with_bounds_saves_no_factors(smoothing):
    f = plant(0, rows=0) | {"u_bounds": (-0.7, 0.7)}
    first = ours(f, smoothing=smoothing)

    def total(weight, is_warm=True):
        def step(carry, _):
            x, last = carry
            plan = ours(posed(f, weight, x, False), last if is_warm else None, smoothing=smoothing)
            return (f["A"] @ x + f["B"] @ plan.u[0], plan.shifted()), jnp.sum(plan.u**2)

        return jnp.sum(jax.lax.scan(step, (STARTS[0], first), length=STEPS)[1])

    both, step = jax.jit(jax.value_and_grad(total)), 1e-5
    slope = float(both(1.5 + step)[0] - both(1.5 - step)[0]) / (2 * step)
    assert np.any(first.multipliers.u_bounds) and abs(slope) > 1e-3
    assert both(1.5)[1] == pytest.approx(slope, rel=1e-6)
    one_stage = (2 * n + 2 * m) * (n + m)  # The factors are several times that.
    saved = saved_for_each_step(total)
    assert saved < saved_for_each_step(lambda weight: total(weight, is_warm=False))
    if jax_saves_constants_once():  # Otherwise it saves those of the problem without its bounds.
        assert saved < (N + 2) * one_stage
