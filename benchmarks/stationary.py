"""The infinite horizon, against SciPy's algebraic Riccati solver."""

import timeit
from collections.abc import Iterator

import jax
import numpy as np
import scipy.linalg

import clqr_jax as clqr

from .measure import Row, alternate, clock, row

n, m, BATCH = 12, 4, 256


def _plant(seed: int) -> tuple[np.ndarray, ...]:
    """Return A, B, Q and R. About half of the plants are unstable."""
    normal = np.random.default_rng(seed).standard_normal
    root = normal((n, n))
    return normal((n, n)) / n**0.5, normal((n, m)), root @ root.T / n, np.eye(m)


def _cost_to_go(A: jax.Array, B: jax.Array, Q: jax.Array, R: jax.Array) -> jax.Array:
    problem = clqr.Problem(A=A, B=B, Q=Q, R=R, x0=np.zeros(n), horizon=1)
    return clqr.stationary_policy(problem, throw=False).P


def rows() -> Iterator[Row]:
    """Time one plant, and a batch against a loop."""
    plants = [_plant(seed) for seed in range(BATCH)]
    stacks = jax.device_put([np.stack(parts) for parts in zip(*plants, strict=True)])
    batch = jax.jit(jax.vmap(_cost_to_go))
    if not np.allclose(batch(*stacks), [scipy.linalg.solve_discrete_are(*p) for p in plants]):
        raise RuntimeError("clqr_jax and SciPy disagree.")

    def by_scipy(count: int) -> float:
        def loop() -> list[np.ndarray]:
            return [scipy.linalg.solve_discrete_are(*plant) for plant in plants[:count]]

        return min(timeit.repeat(loop, number=1, repeat=3))

    one = alternate(clock(jax.jit(_cost_to_go), *jax.device_put(plants[0])), lambda: by_scipy(1))
    yield row(f"stationary_policy, n = {n}, m = {m}", "SciPy", one, 1.0)
    result = alternate(clock(batch, *stacks), lambda: by_scipy(BATCH))
    yield row(f"vmap over {BATCH} such plants", "SciPy, in a loop", result, 0.33)
