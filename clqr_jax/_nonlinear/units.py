"""Choose the units (scale factors) of a nonlinear problem from its guess, bounds and derivatives.

A state's unit is how far it is likely to move. That is inferred from differences and derivatives
alone, so the scaled problem is the same whatever unit and origin the caller chose for the state.
Only a control without bounds has nothing to be measured against, and starts from a unit of 1.

All arguments here are unscaled. A unit of 0 means that it is not known yet.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._backend.control import Flag, blank, count_up, iterate
from .._backend.float_bits import larger, largest, most
from .._backend.products import diagonal, mul, pad_to, positive_or
from .._problem.bounds import Entries
from .._problem.tolerances import precision
from .nlp import NLP, PUSH, TaylorModel, Trajectory, Units, spread

_PROBE = 0.01  # the distance, in units, at which the dynamics are linearised a second time
_EXCURSION = 0.3  # the distance, in units, to which the change in their Jacobian is extrapolated

PerVariable = Float[Array, " d"]
Coupling = Float[Array, "n d"]  # |∂(x_next - x) / ∂w|: each variable's effect on each state

_WIDEST = 1e4  # Nothing raises a control's unit by more than this factor.
_LINKS = 4  # couplings to follow: from a control via angular rate, angle and velocity to position
_DEARER, _LEAST_SHARE = 3, 0.01  # a margin on Bryson's rule; the least share of a unit it leaves
_STEADINESS = 0.75  # N defects add up to N to this power: between a random walk and a steady drift.


def _per_variable(program: NLP, sizes: Entries) -> PerVariable:
    """Return each variable's largest entry of `sizes` over the horizon; inf if 0 or unbounded."""
    box, d = program.box, program.sizes.d
    size = most(jnp.where(program.is_variable[:, box], sizes[:, : program.layout.box], 0), 0)
    return jnp.pad(positive_or(size, np.inf), (box.start, d - box.stop), constant_values=np.inf)


def _widths(program: NLP) -> PerVariable:
    """Return the largest distance between each variable's bounds, or inf."""
    return _per_variable(program, program.bounds.limits.upper - program.bounds.limits.lower)


def plain_units(program: NLP, w: Trajectory) -> PerVariable:
    """Return each variable's magnitude in the guess, but at least min(1, size of its bounds).

    A bound that keeps the variable away from zero, such as a guard for a logarithm, is ignored.
    """
    lower, upper = program.bounds.limits[:2]
    outward = [jnp.where(side < np.inf, jnp.maximum(side, 0), 0) for side in (upper, -lower)]
    return jnp.maximum(most(w, 0), jnp.minimum(_per_variable(program, jnp.maximum(*outward)), 1))


def _typical(program: NLP, stack: Float[Array, "slots ..."]) -> Float[Array, "..."]:
    """Return the root mean square over the stages. Entries that are not finite count as zero."""
    stages = jnp.where(jnp.isfinite(stack[1:-1]), stack[1:-1], 0)
    peak = positive_or(most(stages, 0), 1)
    return peak * jnp.sqrt(jnp.sum((stages / peak[None]) ** 2, 0) / max(program.sizes.N, 1))


def _coupling_of(program: NLP, model: TaylorModel) -> Coupling:
    n, d = program.sizes.n, program.sizes.d
    return _typical(program, model.dynamics - np.eye(n, d, d - n, model.dynamics.dtype)[None])


def _growth(gains: Float[Array, "n n"]) -> Float[Array, " n"]:
    """Return the factor by which cycles in `gains` amplify each state; no scaling can change it.

    It is the eighth root of the diagonal of (I + gains)⁸, computed in logarithms.
    """

    def squared(_: Array, logs: Array) -> Array:
        rows, columns = jnp.max(logs, 1, keepdims=True), jnp.max(logs, 0, keepdims=True)
        product = jnp.log(mul(jnp.exp(logs - rows), jnp.exp(logs - columns))) + rows + columns
        return jnp.maximum(product, logs)  # This holds anyway, unless the product has underflowed.

    power = count_up(3, squared, jnp.log(gains + np.eye(len(gains), dtype=gains.dtype)))
    return jnp.exp(diagonal(power) / 8)


class _Flows(NamedTuple):
    """The gains with which a variable's size propagates to the states through the dynamics."""

    links: Coupling  # over one stage, without each state's effect on itself
    gains: Coupling  # `links` accumulated over the horizon
    widths: PerVariable  # the upper limit on each unit

    @classmethod
    def of(cls, program: NLP, coupling: Coupling) -> "_Flows":
        """Divide the gains by `_growth`: a cycle with a gain above 1 would blow up its units."""
        (n, d), gains = coupling.shape, coupling * program.sizes.N**0.5
        gains, is_own = gains / _growth(gains[:, d - n :])[:, None], np.eye(n, d, d - n, bool)
        return cls(jnp.where(is_own, 0, coupling), jnp.where(is_own, 0, gains), _widths(program))

    @property
    def is_control(self) -> Bool[np.ndarray, " d"]:
        return np.arange(len(self.widths)) < len(self.widths) - len(self.gains)

    def downstream(self, units: PerVariable) -> PerVariable:
        """Raise each state's unit to the largest change that another variable causes in it."""

        def follow(_: Array, units: PerVariable) -> PerVariable:
            inflow = jnp.pad(most(self.gains * units[None], 1), (len(units) - len(self.gains), 0))
            return jnp.maximum(units, jnp.minimum(inflow, self.widths))

        return count_up(_LINKS, follow, units)

    def upstream(self, units: PerVariable) -> PerVariable:
        """Return the least change of each variable that moves some state by its unit, or 0."""
        effects = self.gains / positive_or(units[-len(self.gains) :], np.inf)[:, None]
        return jnp.minimum(1 / positive_or(most(effects, 0), np.inf), self.widths)


def _demands(program: NLP, model: TaylorModel) -> PerVariable:
    """Return how far each variable must move to meet the constraints that depend on it alone."""
    slopes, missed = jnp.abs(model.rows.G), program.violations(model.values)
    is_alone = (jnp.sum(slopes > 0, 2, keepdims=True) == 1) & (slopes > 0)
    moves = missed[:, program.layout.box :, None] / jnp.where(is_alone, slopes, np.inf)
    return most(most(moves, 0), 0)


def _from_effects(model: TaylorModel, units: PerVariable) -> PerVariable:
    """Return the move of each variable that affects the cost or a constraint as much as others."""
    slopes = most(jnp.concatenate([model.gradient[:, None], model.rows.G], 1), 0)
    curvature = most(diagonal(model.hessian), 0)
    sizes = most(slopes * units[None], 1)
    sizes = sizes.at[0].max(largest(curvature * units**2))
    sizes = positive_or(sizes, np.inf)
    effects = jnp.maximum(most(slopes / sizes[:, None], 0), jnp.sqrt(curvature / sizes[0]))
    return 1 / positive_or(effects, np.inf)


def _affordable(
    program: NLP, model: TaylorModel, units: PerVariable, seen: PerVariable
) -> PerVariable:
    """Return how far the cost lets each variable move, by Bryson's rule, or inf.

    No variable is likely to cost much more than the cheapest control does at a full unit, or than a
    variable whose move is known: from the guess (`seen`), or as the distance to its cost's minimum.
    """
    curvature, slope = (_typical(program, a) for a in (diagonal(model.hessian), model.gradient))
    inverse, m = 1 / positive_or(curvature, np.inf), program.sizes.m
    cheapest = 1 / positive_or(largest((inverse / units**2)[:m]), np.inf)
    known = largest(cheapest, curvature * seen**2, slope**2 * inverse)
    return jnp.maximum(positive_or(_DEARER * jnp.sqrt(known * inverse), np.inf), seen)


def _strong_enough(
    flows: _Flows, units: PerVariable, needs: Float[Array, " n"], horizon: int
) -> PerVariable:
    """Raise the units of controls and the states they drive, until states can move by `needs`."""
    reach = horizon * most(flows.links * flows.downstream(units)[None], 1)
    shortfall = jnp.clip(largest(needs / positive_or(reach, np.inf)), 1, _WIDEST)
    driven = flows.downstream(jnp.where(flows.is_control, units, 0))
    return jnp.clip(shortfall * driven, units, flows.widths)


def _with_sources(
    flows: _Flows, model: TaylorModel, units: PerVariable, horizon: int
) -> PerVariable:
    """Find the unit of what no other variable drives, such as a final time, from its effects."""
    inflow = most(flows.links * units[None], 1)
    steady = flows._replace(gains=horizon**_STEADINESS * flows.links)  # Its effects rarely cancel.
    is_source = jnp.pad(inflow == 0, (len(units) - len(inflow), 0))
    units = jnp.where(is_source, jnp.maximum(units, steady.upstream(units)), units)
    for effects in flows.upstream(units), _from_effects(model, units):
        units = jnp.where(units > 0, units, jnp.minimum(effects, flows.widths))
    return units


def _variable_units(
    program: NLP, w: Trajectory, model: TaylorModel, coupling: Coupling
) -> PerVariable:
    """Return how far each control and state is likely to move from the guess w."""
    m, N, flows = program.sizes.m, program.sizes.N, _Flows.of(program, coupling)
    ranges, gaps = spread(w[1:, m:]), _typical(program, model.values.gaps)
    seen = jnp.pad(jnp.maximum(ranges, gaps * N**_STEADINESS), (m, 0))
    demands, plain = _demands(program, model), plain_units(program, w)
    controls = jnp.where(flows.widths < np.inf, _WIDEST * plain, plain)
    units = jnp.where(flows.is_control, controls, jnp.maximum(seen, demands))
    needs = jnp.maximum(demands[m:], jnp.minimum(ranges, N * gaps))
    units = _strong_enough(flows, jnp.minimum(units, flows.widths), needs, N)

    least = _LEAST_SHARE * flows.downstream(units)
    likely = jnp.maximum(_affordable(program, model, units, seen), least)
    flows = flows._replace(widths=jnp.minimum(flows.widths, likely))
    return _with_sources(flows, model, flows.downstream(jnp.minimum(units, flows.widths)), N)


def _completed(program: NLP, w: Trajectory, units: PerVariable) -> PerVariable:
    """Where a unit is still unknown, use the distance to the bounds, or else `plain_units`."""
    limits, values = program.bounds.limits, pad_to(w[:, program.box], *program.fixed.shape)
    room = _per_variable(program, jnp.minimum(limits.upper - values, values - limits.lower))
    plain = plain_units(program, w)
    units = jnp.where(units > 0, units, jnp.where(room < _WIDEST * plain, room, plain))
    # A smaller unit would be lost in the rounding of the variable itself.
    return jnp.maximum(units, 2 * precision(w.dtype).eps ** 0.5 * most(w, 0))


def _with_rows_and_cost(
    program: NLP, model: TaylorModel, nearby: TaylorModel, units: PerVariable
) -> Units:
    """Add the units that bring the derivatives of the constraints and of the cost near 1.

    A constraint's gradient may vanish at the guess, as that of a squared distance from the goal
    does, so its gradient at a `nearby` point counts too.
    """
    # A constraint has one unit for all stages. The last slot holds other functions, with their own.
    G = larger(model.rows.G, jnp.where(jnp.isfinite(nearby.rows.G), nearby.rows.G, 0))
    slopes, slots = most(G * units[None, None], 2), len(G)
    is_last = jnp.arange(slots, dtype=np.int32)[:, None] == slots - 1
    rows = positive_or(jnp.where(is_last, slopes, most(slopes[:-1], 0)[None]), 1)
    values = jnp.hstack([jnp.broadcast_to(units[program.box], (slots, program.layout.box)), rows])
    cost = largest(model.gradient * units[None], model.hessian * jnp.outer(units, units)[None])
    return Units(units, values, positive_or(cost, 1))


def units_at(program: NLP, w: Trajectory, model: TaylorModel, least: PerVariable) -> Units:
    """Return the units that one expansion shows, with those of the variables at least `least`."""
    units = _variable_units(program, w, model, _coupling_of(program, model))
    return _with_rows_and_cost(
        program, model, model, jnp.maximum(_completed(program, w, units), least)
    )


class _FirstExpansion(NamedTuple):
    w: Trajectory
    model: TaylorModel
    is_pushed: Flag
    done: Flag


def _first_look(
    program: NLP, expand: Callable[[Trajectory], TaylorModel], w: Trajectory
) -> _FirstExpansion:
    """Expand the functions at the guess, moved just inside the bounds.

    A state of unknown size stays on its bound, unless the expansion is not finite there.
    """
    m, plain, width = program.sizes.m, plain_units(program, w), _widths(program)
    known = jnp.concatenate([plain[:m], spread(w[1:, m:])])
    known = jnp.where((known == 0) & (width < np.inf), plain, known)

    def look(was: _FirstExpansion) -> _FirstExpansion:
        pushed = program.inside(w, PUSH * jnp.where(was.is_pushed, plain, known))
        model = expand(pushed)
        return _FirstExpansion(pushed, model, jnp.array(True), was.is_pushed | model.is_finite)

    start = _FirstExpansion(w, blank(lambda: expand(w)), jnp.array(False), jnp.array(False))
    return iterate(look, start, lambda now: now.done)


def survey(program: NLP, w: Trajectory) -> tuple[Units, TaylorModel]:
    """Return the units for an unscaled NLP, and the expansion at the guess that they come from.

    A guess at rest hides couplings, such as that from a car's heading to its position. So the
    dynamics are linearised at a point nearby too.
    """
    program = dataclasses.replace(program, functions=program.functions.without_box())
    expand = jax.jit(lambda w: program.taylor_model(w, program.first_order(w)), inline=True)
    w = program.inside(w, 0)
    seen, model, *_ = _first_look(program, expand, w)
    coupling = _coupling_of(program, model)
    rough = _variable_units(program, w, model, coupling)
    shaken = program.shaken(seen, _PROBE * rough, jnp.int32(0))
    nearby = expand(program.inside(shaken, PUSH * rough))
    change = _typical(program, nearby.dynamics - model.dynamics)
    units = _variable_units(program, w, model, jnp.maximum(coupling, change * _EXCURSION / _PROBE))
    return _with_rows_and_cost(program, model, nearby, _completed(program, w, units)), model
