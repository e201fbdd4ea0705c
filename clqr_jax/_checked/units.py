"""Chooses a unit (scale factor) for every state and control at every stage, from the matrices.

A variable's weight is one over its unit. It starts as the square root of the variable's diagonal
cost entry, and is propagated along the dynamics. Weights are formed only from ratios of the data,
so they follow any change of units at any stage, and the scaled problem stays the same.

Everything here is a logarithm, and LOG_ZERO stands for a weight that is not known yet. `links` are
the constraint coefficients. A state's inflow is the weight implied by the terms that form it, and a
variable's outflow is the weight implied by its effect on the next state.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._backend.control import Index, count_up
from .._backend.float_bits import LOG_ZERO, OCTAVE, is_zero, log, peak, whole_octaves
from .._backend.plan import Shifted
from .._backend.products import computed_once, diagonal, pad_to
from .._backend.sharding import vary_together
from .._kkt.assembly import Matrices, Slot
from .._problem.tolerances import precision

_SETTLED = 3 * OCTAVE  # a smaller change of a unit affects the accuracy by less than a digit


def _sweeps(n: int) -> int:
    """Return enough sweeps for a weight to propagate along a chain of n states and converge."""
    return min(n, 32) + 4


def _most(logs: Array, axis: int | None = None) -> Array:
    return peak(logs, axis, LOG_ZERO)


def _or(logs: Array, fallback: Array | int) -> Array:
    return jnp.where(is_zero(logs), fallback, logs)


def _reciprocal(logs: Array) -> Array:
    return jnp.where(is_zero(logs), LOG_ZERO, -logs)


def _from_cost(curvatures: Float[Array, " d"]) -> Int[Array, " d"]:
    costs = log(curvatures)
    return jnp.where(is_zero(costs), LOG_ZERO, costs >> 1)


def _inflow(links: Int[Array, "rows d"], weights: Int[Array, " d"]) -> Int[Array, " rows"]:
    """Return the weight at which the largest term of each row is 1."""
    return _reciprocal(_most(links + _reciprocal(weights)[None], 1))


def _outflow(links: Int[Array, "rows d"], weights: Int[Array, " rows"]) -> Int[Array, " d"]:
    """Return the weight at which each variable's largest effect on rows of these weights is 1."""
    return _or(_most(links + weights[:, None], 0), LOG_ZERO)


class _MeanStage(NamedTuple):
    costs: Int[Array, " d"]
    links: Int[Array, "rows d"]  # of one stage typical of the horizon; the dynamics come first


def _from_soft_rows(matrices: Matrices, slot: Slot) -> Int[Array, " d"]:
    """Return the weight that each state would get if the soft rows were written as costs.

    After lifting, a soft row's noise is a control that has a cost and no effect on the dynamics.
    """
    links, costs = log(matrices.constraints(slot)), _from_cost(matrices.cost_diagonal(slot))
    n, m = matrices.fields["B"].shape[-2:]
    is_control = np.arange(m + n) < m
    noises = jnp.where(is_control & is_zero(_most(links[:n], 0)), costs, LOG_ZERO)
    return jnp.where(is_control, LOG_ZERO, _outflow(links[n:], _inflow(links[n:], noises)))


def _by_stage(matrices: Matrices, costs: Int[Array, "slots d"]) -> tuple[Array, _MeanStage]:
    """Find weights for a time-varying problem. Return them, and the mean stage scaled by them.

    A soft row counts as a cost only where it lowers a weight: a very precise one is a constraint.
    """
    plan, (n, m) = matrices.plan, matrices.fields["B"].shape[-2:]
    soft = None
    if matrices.soft_rows is not None:
        soft = plan.map(lambda slot: _from_soft_rows(matrices, slot), matrices.slots)

    def sweep(_: Array, state: tuple) -> tuple:
        weights, means = state[0], state[-1]

        def at_stage(entry: tuple[Slot, Array, Array | None, Array, Array]) -> tuple[tuple, tuple]:
            slot, cost, by_soft_rows, own, following = entry
            if by_soft_rows is not None:
                cost = _or(cost, jnp.where(by_soft_rows <= own, by_soft_rows, LOG_ZERO))
            links, inner = computed_once(log(matrices.constraints(slot))), matrices.is_inner(slot)
            inflow = computed_once(_inflow(links, own))
            outflow = _outflow(links[:n], jnp.where(inner, following[m:], LOG_ZERO))
            known, known_next = (_or(part, means[-1]) for part in (own, following))
            scaled = jnp.where(inner, links[:n] - known[None] + known_next[m:, None], LOG_ZERO)
            seen = jnp.vstack([scaled, cost - known, own])
            sums = jnp.float32(_or(seen, 0)), jnp.float32(~is_zero(seen))
            return (outflow, _outflow(links, inflow), inflow[:n]), sums

        stages = matrices.slots, costs, soft, weights, Shifted(weights, 1)
        nothing = (np.zeros((n + 2, m + n), np.float32),) * 2
        flows, (sums, counts) = plan.map_and_sum(at_stage, stages, nothing)
        outflow, by_rows, inflow = flows
        inflow = jnp.pad(inflow[:-1], ((1, 0), (m, 0)), constant_values=LOG_ZERO)
        inflow, outflow = _or(inflow, outflow), _or(outflow, inflow)
        # A weight that comes from the cost is raised only if both adjacent stages imply a larger
        # one. Other weights only decrease, so the spike after a stage whose controls have little
        # effect is removed and does not spread.
        between = _or((inflow + outflow) >> 1, by_rows)
        free = jnp.minimum(_or(between, weights), _or(weights, between))
        new = jnp.where(is_zero(costs), free, jnp.maximum(costs, jnp.minimum(inflow, outflow)))
        moving = jnp.any(plan.in_use & (jnp.abs(new - weights) > _SETTLED))
        mean = jnp.where(counts > 0, jnp.int32(sums / jnp.maximum(counts, 1)), LOG_ZERO)
        return new, moving, _or(weights, means[-1:]), mean.at[-1].set(_or(mean[-1], 0))

    first = costs if soft is None else _or(costs, soft)
    start: tuple = first, np.True_, first, np.zeros((n + 2, m + n), np.int32)
    weights, means = count_up(_sweeps(n), sweep, start, lambda state: state[1])[2:]
    return weights, _MeanStage(means[n], means[:n])


def _time_invariant(matrices: Matrices) -> _MeanStage:
    inner, last = matrices.inner_stage({}), matrices.terminal_stage()
    links = jnp.vstack([inner.constraints, last.constraints[: len(matrices.E_N)]])
    costs = (_from_cost(diagonal(stage.cost)) for stage in (inner, last))
    return _MeanStage(_or(*costs), log(links))


def _balance(typical: _MeanStage, n: int, horizon: Array, dtype: np.dtype) -> Int[Array, " d"]:
    """Balance each state's inflow against its outflow (Osborne's iteration). Return the weights.

    The cost counts as one more outflow, which fixes the overall scale.
    """
    (rows, d), costs = typical.links.shape, typical.costs
    links = jnp.where(pad_to(jnp.eye(n, d, d - n, bool), rows), LOG_ZERO, typical.links)
    noise = -round(OCTAVE * np.log2(precision(dtype).rounding))

    def sweep(_: Array, weights: Array) -> Array:
        outflow = jnp.maximum(costs, _outflow(links[:n], weights[d - n :]))
        inflow = jnp.pad(_inflow(links[:n], weights), (d - n, 0), constant_values=LOG_ZERO)
        # A state that affects nothing accumulates its inflow over the horizon. A path through a
        # state whose gain is at rounding level says nothing about units.
        sink = jnp.where(is_zero(inflow), LOG_ZERO, inflow - horizon // 2)
        two_sided = ~is_zero(inflow) & (inflow - outflow < noise)
        return jnp.where(two_sided, (inflow + outflow) >> 1, _or(outflow, sink))

    # With no curvature anywhere, the controls keep their units and the states follow them.
    start = jnp.where(is_zero(_most(costs)) & (np.arange(d) < d - n), 0, costs)
    weights = count_up(_sweeps(n), sweep, vary_together(start, links))
    if rows > n:  # A variable tied to the others by rows alone takes its weight from those rows.
        weights = _or(weights, _outflow(links[n:], _inflow(links[n:], weights)))
    weights = _or(weights, _or(_most(weights), 0))
    # Normalise the largest typical cost to 1, or without any cost the largest weight of a control.
    return weights + _or(_most(costs - weights), -_or(_most(weights[: d - n]), 0))


def _with_start_controls(matrices: Matrices, weights: Array, is_odd: Array) -> Array:
    """Weigh the controls that choose a free initial state by their effect on that state.

    `is_odd` marks them: they have no cost at stage 0, but their columns have one in the mean stage,
    where they hold other controls. So the weights from balancing that stage do not apply to them.
    """
    B, m = matrices.fields["B"], len(is_odd)
    by_effect = _outflow(log(B[0] if B.ndim == 3 else B), weights[2, m:])
    return weights.at[1, :m].set(jnp.where(is_odd, _or(by_effect, weights[1, :m]), weights[1, :m]))


def reach(n: int) -> int:
    """Return over how many slots an odd first or last stage can affect the units."""
    return _sweeps(n) + 2


def find_units(matrices: Matrices, slots: Index) -> Int[Array, "*slots d"]:
    """Return the log units of (u, x): a row for each slot, or one row if all stages are alike.

    `matrices` may stand for a longer horizon, of this number of `slots`.
    """
    plan, (n, m), dtype = matrices.plan, matrices.fields["B"].shape[-2:], matrices.Q_N.dtype
    horizon = log(jnp.float32(slots - 1))
    if matrices.is_time_varying:
        costs = plan.map(lambda slot: _from_cost(matrices.cost_diagonal(slot)), matrices.slots)
        weights, typical = _by_stage(matrices, costs)
        weights += _balance(typical, n, horizon, dtype)[None]
        if len(weights) > 2:
            is_odd = is_zero(costs[1, :m]) & ~is_zero(typical.costs[:m])
            weights = _with_start_controls(matrices, weights, is_odd)
    else:
        weights = _balance(_time_invariant(matrices), n, horizon, dtype)
    return whole_octaves(OCTAVE // 2 - weights)
