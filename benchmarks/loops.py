"""Learning through a closed loop: the gradient of 50 steps of MPC, from each of 64 starts."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import clqr_jax as clqr

from . import peers
from .measure import Comparison, Row, alternate, clock, row

n, m, N, STEPS, BATCH = 8, 4, 40, 50, 64
LIMIT = 1.0  # on the controls, where they are bounded

# From a problem and what the last step left, to the controls and what is left for the next.
Controller = Callable[[clqr.Problem, Any], tuple[jax.Array, Any]]


def _plants(count: int) -> tuple[np.ndarray, ...]:
    """Return stacks of A, B and c, each plant with a spectral radius of 0.99."""
    normal = np.random.default_rng(0).standard_normal
    A = np.eye(n) + normal((count, n, n)) / 10
    radii = np.abs(np.linalg.eigvals(A)).max(1)
    return 0.99 * A / radii[:, None, None], normal((count, n, m)), normal((count, n)) / 100


def _ours(problem: clqr.Problem, _: None) -> tuple[jax.Array, None]:
    return clqr.solve(problem, throw=False).u, None


def _plain(problem: clqr.Problem, _: None) -> tuple[jax.Array, None]:
    return peers.plain_controls(problem), None


def _bounded(problem: clqr.Problem, last: clqr.Solution | None) -> tuple[jax.Array, clqr.Solution]:
    plan = clqr.solve(problem.replace(u_bounds=(-LIMIT, LIMIT)), warm_start=last, throw=False)
    return plan.u, plan.shifted()


def _compiled(controller: Controller, own_plants: bool, scheduled: bool) -> tuple[Any, tuple]:
    """Return the mean cost of the loops and its gradient for the weights, with the arguments."""

    def total(weights: jax.Array, plant: tuple, start: jax.Array) -> jax.Array:
        A, B, c = plant

        def posed(x: jax.Array) -> clqr.Problem:
            Q = jnp.diag(weights * (1 + jnp.tanh(x) ** 2) if scheduled else weights)
            return clqr.Problem(A=A, B=B, c=c, Q=Q, R=1.0, Q_N=Q, x0=x, horizon=N)

        def step(carry: tuple, _: None) -> tuple[tuple, jax.Array]:
            controls, left = controller(posed(carry[0]), carry[1])
            x = A @ carry[0] + B @ controls[0] + c
            return (x, left), x @ x + controls[0] @ controls[0]

        # The first warm start has no active bounds.
        shapes = jax.eval_shape(lambda: controller(posed(start), None)[1])
        first = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return jnp.sum(jax.lax.scan(step, (start, first), length=STEPS)[1])

    plants = _plants(BATCH) if own_plants else tuple(part[0] for part in _plants(1))
    starts = 5 * np.random.default_rng(1).standard_normal((BATCH, n))
    arguments = jax.device_put((np.linspace(0.5, 2, n), plants, starts))
    each = jax.vmap(total, (None, 0 if own_plants else None, 0))
    both = jax.jit(jax.value_and_grad(lambda *given: jnp.mean(each(*given))))
    return both.lower(*arguments).compile(), arguments


def rows() -> Iterator[Row]:
    """Time and temporary memory, against a Riccati scan that has no check and no bounds."""
    workloads: list[tuple[str, Controller, tuple[bool, bool], tuple]] = [
        ("one plant", _ours, (False, False), (1.8, 4)),
        ("a plant each", _ours, (True, False), (1.0, 4)),
        ("a cost each step", _ours, (False, True), (0.7, 2)),
        ("one plant, with bounds and warm starts", _bounded, (False, False), (15, 4)),
    ]
    for name, controller, kind, targets in workloads:
        (ours, arguments), (plain, _) = (_compiled(own, *kind) for own in (controller, _plain))
        if controller is _ours and not np.allclose(ours(*arguments)[1], plain(*arguments)[1]):
            raise RuntimeError(f"The gradients for {name} disagree.")
        timing = alternate(clock(ours, *arguments), clock(plain, *arguments), 3)
        yield row(name, "plain Riccati", timing, targets[0])
        mine, theirs = (own.memory_analysis().temp_size_in_bytes for own in (ours, plain))
        memory = Comparison(mine, theirs, mine / theirs)
        yield row("its memory", "plain Riccati", memory, targets[1], "MB")
