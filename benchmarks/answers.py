"""Check an accelerator's answers against the CPU's, in both dtypes and for each kind of problem."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import clqr_jax as clqr
from clqr_jax.examples import oscillating_masses, random_problem

from .branches import as_accelerator
from .plants import CART_POLE, flight, noisy_system, unreachable_state

# The largest relative difference. Each side may be off by the error that a solve promises.
LIMITS = {"float64": 2e-7, "float32": 4e-3}


class Kind(NamedTuple):
    """A computation that returns a status and some arrays, and the status that is right."""

    problem: Callable[[], Any]
    compute: Callable[[Any], tuple[jax.Array, Any]]
    status: clqr.Status = clqr.Status.SOLVED


def _with_gradient(solver: Callable[[Any], clqr.Solution]) -> Callable[[Any], tuple]:
    """Return the status, the trajectory, and a gradient for x0."""

    def compute(problem: Any) -> tuple[jax.Array, Any]:
        def loss(x0: jax.Array) -> tuple[jax.Array, clqr.Solution]:
            found = solver(problem.replace(x0=x0))
            return jnp.sum(found.u**2), found

        gradient, found = jax.grad(loss, has_aux=True)(problem.x0)
        return found.status, (found.x, found.u, gradient)

    return compute


def _fields(function: Callable[..., Any], *names: str) -> Callable[[Any], tuple]:
    def compute(problem: Any) -> tuple[jax.Array, Any]:
        found = function(problem, throw=False)
        return found.status, [getattr(found, name) for name in names]

    return compute


def _contradictory() -> clqr.Problem:
    problem = unreachable_state(40)
    return problem.replace(e_N=problem.e_N + 1)


def _swing(problem: clqr.NonlinearProblem) -> clqr.Solution:
    return clqr.solve(problem.replace(terminal_equality=lambda x, _: x[0] - 0.5), throw=False)


_SOLVE = _with_gradient(lambda problem: clqr.solve(problem, throw=False))
KINDS = {
    "equalities": Kind(lambda: random_problem(40, 8, 4, 1, 0), _SOLVE),
    "domains that need the scan": Kind(lambda: unreachable_state(40), _fields(clqr.solve, "x")),
    "infeasible": Kind(_contradictory, _fields(clqr.solve, "x"), clqr.Status.INFEASIBLE),
    "bounds": Kind(lambda: oscillating_masses(4, 40), _SOLVE),
    "policy": Kind(lambda: random_problem(40, 8, 4, 1, 0), _fields(clqr.policy, "K", "P")),
    "infinite horizon": Kind(
        lambda: oscillating_masses(4, 1).replace(u_bounds=None, x_bounds=None),
        _fields(clqr.stationary_policy, "K", "P"),
    ),
    "smoothing": Kind(
        lambda: noisy_system(40), _fields(clqr.uncertainty, "x_covariance", "log_likelihood")
    ),
    "nonlinear": Kind(CART_POLE.problem, _with_gradient(_swing)),
    "sqp": Kind(
        flight,
        _with_gradient(lambda problem: clqr.sqp(problem, 1, throw=False)),
        clqr.Status.APPROXIMATE,
    ),
}


def _answer(kind: Kind, dtype: str, device: Any) -> tuple[int, list[np.ndarray]]:
    with jax.enable_x64(dtype == "float64"), jax.default_device(device):
        status, arrays = eqx.filter_jit(kind.compute)(kind.problem())
        return int(status), jax.device_get(jax.tree.leaves(arrays))


def rows(stand_in: bool = False, kinds: Mapping[str, Kind] = KINDS) -> Iterator[dict[str, Any]]:
    """Compare, and raise at the end if anything differs.

    With `stand_in`, the CPU runs the accelerator's program in its place.
    """
    wrong = []
    for name, kind in kinds.items():
        for dtype, limit in LIMITS.items():
            expected_status, expected = _answer(kind, dtype, jax.devices("cpu")[0])
            with as_accelerator() if stand_in else contextlib.nullcontext():
                status, arrays = _answer(kind, dtype, jax.devices()[0])
            pairs = zip(arrays, expected, strict=True)
            gaps = [np.abs(a - b).max() / (np.abs(b).max() or 1) for a, b in pairs]
            difference = float(np.max(gaps))
            agrees = status == expected_status == kind.status and difference <= limit
            wrong += [f"{name} in {dtype}"] * (not agrees)
            yield {
                "kind": name,
                "dtype": dtype,
                "status": clqr.Status(status).name,
                "on the CPU": clqr.Status(expected_status).name,
                "difference": difference,
                "agrees": agrees,
            }
    if wrong:
        raise RuntimeError(f"Nothing is timed, since these answers are wrong: {', '.join(wrong)}.")
