"""The Riccati pass on the reduced sizes, against the padded pass that the solver runs.

Both start from the same eliminations of a heavily constrained problem, and must arrive at the
same cost-to-go. The reduced pass needs bases T and Z, and the matrices T'A T and the like,
which the padded pass never forms.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from clqr_jax._dense import mul, orthonormalise
from clqr_jax._elimination import Elimination, eliminate
from clqr_jax._riccati import minimise, riccati_step
from jax import Array, lax

import clqr_jax as clqr
from clqr_jax.examples import random_problem

from . import measure
from .measure import Row

N, n, m, STATE_ROWS = 256, 32, 16, 12
STATES, CONTROLS = n - STATE_ROWS, m - STATE_ROWS
Stages = tuple[Array, Elimination]  # costs and eliminations


def _padded(stages: Stages, P_N: Array) -> tuple[Array, Array]:
    def step(P_next: Array, stage: Stages) -> tuple[Array, Array]:
        P, gain, _, _ = riccati_step(*stage, P_next)
        return P, gain.K

    return lax.scan(step, P_N, stages, reverse=True)


def _range(projector: Array, rank: int) -> Array:
    return orthonormalise(projector, len(projector), 0.1).basis(rank).T


def _state_basis(H: Array) -> Array:
    return _range(jnp.eye(n) - mul(H.T, H), STATES)


def _bases(stages: Stages) -> tuple[Array, Array]:
    return lax.map(lambda e: (_state_basis(e.H), _range(e.free, CONTROLS)), stages[1])


def _reduced(stages: Stages, bases: tuple[Array, Array], T_N: Array, P_N: Array) -> tuple:
    def step(later: tuple[Array, Array], stage: tuple) -> tuple[tuple[Array, Array], Array]:
        (T_next, P_next), ((cost, elimination), (T, Z)) = later, stage
        G = jnp.block([[Z, mul(elimination.Y, T)], [jnp.zeros((n, CONTROLS)), T]])
        F = mul(T_next.T, mul(elimination.dynamics, G))
        W = mul(G.T, mul(cost, G)) + mul(F.T, mul(P_next, F))
        gain, P, _ = minimise(W, CONTROLS, None, 0.0)
        return (T, P), gain.K

    return lax.scan(step, (T_N, T_N.T @ P_N @ T_N), (stages, bases), reverse=True)


def rows() -> Iterator[Row]:
    """Time each pass as a share of the whole solve."""
    problem = random_problem(N, n, m, 0, STATE_ROWS)
    factored = clqr.factor(problem, "sequential")
    system, H_next = factored.system, factored.factors.stages.H_next
    eliminations = jax.vmap(eliminate, (0, 0, None))(system.stages, H_next, jnp.array(1e-10))
    stages = system.stages.cost, eliminations
    ends = _state_basis(H_next[-1]), system.Q_N
    padded, given = jax.jit(_padded), jax.jit(_reduced)
    whole = jax.jit(lambda stages, *ends: _reduced(stages, _bases(stages), *ends))

    (T, P), _ = whole(stages, *ends)
    if not np.allclose(T.T @ padded(stages, system.Q_N)[0] @ T, P):
        raise RuntimeError("The padded and the reduced pass disagree.")
    solve = measure.clock(measure.solver(), problem)
    for label, part in {
        "padded": measure.clock(padded, stages, system.Q_N),
        "reduced": measure.clock(whole, stages, *ends),
        "reduced, with its bases given": measure.clock(given, stages, _bases(stages), *ends),
    }.items():
        timing = measure.alternate(part, solve)
        yield {"Riccati pass": label, "ms": 1e3 * timing.ours, "share of a solve": timing.ratio}
