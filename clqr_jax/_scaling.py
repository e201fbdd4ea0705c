"""Scaling, which makes the answer independent of the units of states, controls, rows and cost.

The solver works on D K D and D b, and returns z = D ẑ. D is diagonal, depends on the matrices
alone, and holds powers of two, so scaling itself rounds nothing.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ._assemble import Matrices, stage_matrices, stage_rows
from ._dense import diagonal, positive_or, symmetric
from ._devices import vary_together
from ._kkt import Stage, System, Vector
from ._loops import repeat
from ._magnitudes import largest, most, power_of_two
from ._padding import StageSizes
from ._plan import Plan

_NOISE = 1e-14  # a coupling this far below its row and its column says nothing about units
_EXTRA_SWEEPS = 4


def _reciprocal(value: Array) -> Array:
    """Return 1 / value, with 0, which stands for unknown or absent, left as it is."""
    return 1 / positive_or(value, jnp.inf)


def _cost_weights(matrices: Matrices, plan: Plan) -> Float[Array, " d"]:
    """Return the root of each variable's typical cost: the geometric mean where it has one."""

    def logs_and_counts(costs: Array) -> Array:
        return jnp.stack([jnp.log(positive_or(jnp.abs(costs), 1)), jnp.abs(jnp.sign(costs))])

    def at_stage(f: dict[str, Array]) -> Array:
        return logs_and_counts(jnp.concatenate([diagonal(f["R"]), diagonal(f["Q"])]))

    last = jnp.pad(diagonal(matrices.Q_N), (matrices.stage["B"].shape[-1], 0))
    logs, counts = plan.sum(*matrices.by_stage(at_stage), logs_and_counts(last))
    return jnp.where(counts > 0, jnp.exp(logs / (2 * jnp.maximum(counts, 1))), 0)


def _balance(matrices: Matrices, plan: Plan, cost: Float[Array, " d"]) -> Float[Array, " d"]:
    """Weigh each state so that what flows into it matches what flows out (Osborne's iteration).

    The cost is one more outflow. It anchors the iteration, so that the weights follow any
    change of units. A weight of 0 means that nothing is known yet.
    """
    n, m = matrices.stage["B"].shape[-2:]
    none = [jnp.zeros_like(cost, shape=(n, size)) for size in (m, n)]
    links = jnp.hstack(plan.max(*matrices.by_stage(lambda f: [f["B"], f["A"]]), none))
    nearby = jnp.minimum(most(links, 1)[:, None], most(links, 0)[None])
    links = jnp.where((links > _NOISE * nearby) & ~jnp.eye(n, m + n, m, dtype=bool), links, 0)

    def sweep(_: Array, weights: Array) -> Array:
        outflow = jnp.maximum(cost, most(links * weights[m:, None], 0))
        inflow = _reciprocal(most(links * _reciprocal(weights)[None], 1))
        both = jnp.sqrt(outflow[m:]) * jnp.sqrt(inflow)
        # A state that affects nothing adds up its inflow over the horizon.
        one_sided = jnp.maximum(outflow[m:], inflow / max(plan.horizon, 1) ** 0.5)
        return jnp.concatenate([outflow[:m], jnp.where(both > 0, both, one_sided)])

    return repeat(min(n, 32) + _EXTRA_SWEEPS, sweep, vary_together(cost, links))


def find_units(matrices: Matrices, plan: Plan) -> Float[Array, " d"]:
    """Return a unit for each of (u, x), in which the largest typical cost is about 1."""
    cost = _cost_weights(matrices, plan)
    weights = _balance(matrices, plan, cost)
    weights = weights * positive_or(largest(cost * _reciprocal(weights)), 1)
    known = _reciprocal(weights)

    # A variable tied to the others by rows alone takes its weight from those rows.
    def from_rows(f: dict[str, Array]) -> Array:
        rows = stage_rows(f)
        return most(rows * _reciprocal(most(rows * known[None], 1))[:, None], 0)

    weights = positive_or(weights, plan.max(*matrices.by_stage(from_rows), jnp.zeros_like(cost)))
    weights = positive_or(weights, positive_or(largest(weights), 1))
    limit = float(jnp.finfo(weights.dtype).max) ** 0.49
    # The odd factor keeps round costs away from the points where rounding changes its mind.
    return power_of_two(jnp.clip(1.37 / weights, 1 / limit, limit))


def _row_factors(rows: Float[Array, "r d"], units: Float[Array, " d"]) -> Float[Array, " r"]:
    """Return what brings each row's largest entry between ½ and 1."""
    return _reciprocal(2 * power_of_two(most(rows * units[None], 1)))


def scale_matrices(
    matrices: Matrices, plan: Plan, units: Float[Array, " d"], padding: StageSizes | None
) -> tuple[System, Vector]:
    """Return D K D and the diagonal of D, which is 0 for zero rows and for padding."""
    n, m = matrices.stage["B"].shape[-2:]

    def scale_stage(f: dict[str, Array], real: tuple[Array, Array] | None) -> tuple[Stage, Array]:
        w, x_next = (units, units[m:]) if real is None else (units * real[0], units[m:] * real[1])
        raw = stage_matrices(f)
        factors = jnp.concatenate([w, _reciprocal(x_next), _row_factors(raw.rows, w)])
        columns = raw.columns * w[None] * factors[:, None]
        if real is not None:  # A unit cost holds each padded control at zero.
            columns += jnp.eye(len(columns), m + n, 0, w.dtype) * jnp.pad(w[:m] == 0, (0, n))[None]
        return Stage(columns, n), factors

    first, last, real = units[m:], units[m:], None
    if padding is not None:
        controls, states = padding.masks(m, n)
        first, last = first * states[0], last * states[-1]
        real = np.hstack([controls, states[:-1]]), states[1:]
    at_stage, stacked = matrices.by_stage(scale_stage)
    stages, table = plan.map(lambda entry: at_stage(*entry), (stacked, real))
    terminal = _row_factors(matrices.E_N, last)
    E_N = matrices.E_N * last[None] * terminal[:, None]
    system = System(stages, symmetric(matrices.Q_N) * last[None] * last[:, None], E_N, plan)
    return system, Vector(table, jnp.concatenate([last, terminal]), _reciprocal(first), m)


def absurd_stage(D: Vector, data: Vector, plan: Plan) -> Int[Array, ""]:
    """Return the last stage with a row 0 = γ, or -1. D drops zero rows, so they are judged here."""

    def absurd(rows: tuple[Array, Array]) -> Array:
        factors, offsets = rows
        return jnp.any((factors == 0) & (offsets != 0))

    return plan.last(absurd, (D.rows, data.rows), absurd((D.terminal, data.terminal)))


def unscale(z: Vector, D: Vector) -> Vector:
    """Return the scaled unknowns that belong to z."""
    return z * jax.tree.map(_reciprocal, D)
