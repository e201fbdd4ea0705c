"""Smoothing as a solve with soft rows, against a filter and a smoother in `lax.scan`."""

from collections.abc import Iterator

import jax
import numpy as np

import clqr_jax as clqr

from . import measure, peers
from .measure import Row, alternate, clock
from .plants import noisy_system

N, n, MEASUREMENTS = 10000, 8, 4


def rows() -> Iterator[Row]:
    """Time both, and the likelihood with its gradient."""
    problem = noisy_system(N, n, MEASUREMENTS)
    ours, theirs = measure.solver(), jax.jit(peers.kalman_smoother)
    if not np.allclose(ours(problem).x, theirs(problem), atol=1e-9):
        raise RuntimeError("clqr_jax and the Kalman smoother disagree.")
    result = alternate(clock(ours, problem), clock(theirs, problem))
    name = f"smoothing, N = {N}, n = {n}, {MEASUREMENTS} measurements"
    yield measure.row(name, "filter and smoother in lax.scan", result, 1.5)

    def likelihood(softness: clqr.Softness | None, problem: clqr.Problem) -> jax.Array:
        return clqr.uncertainty(problem.replace(softness=softness), throw=False).log_likelihood

    both = clock(jax.jit(jax.value_and_grad(likelihood)), problem.softness, problem)
    result = alternate(both, clock(ours, problem))
    yield measure.row("its likelihood and gradient", "our solve", result, 3)
