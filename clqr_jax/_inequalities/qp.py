"""The quadratic program (QP) with bounds, in scaled units."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._backend.control import Index, when
from .._backend.float_bits import LOG_ZERO, is_zero, largest, log, scale
from .._backend.plan import static_field
from .._backend.products import mul, positive_or
from .._backend.sharding import vary_together
from .._checked.scaling import (
    PADDING,
    RightHandSide,
    ScaledSystem,
    row_factors,
    scale_data,
    with_slope_raised,
)
from .._kkt.assembly import KKTVector
from .._kkt.system import System, Table, last_slot
from .._method.elimination import Elimination, by_mask
from .._method.sequential import KnownTail
from .._problem.bounds import BoundLayout, Entries, Limits
from .._problem.problem import Problem
from .._problem.tolerances import Real, precision

Sides = Float[Array, "2 slots width"]  # index 0 is for the upper bounds, and 1 for the lower ones
SideFlags = Bool[Array, "2 slots width"]


def both_sides(values: Entries) -> Sides:
    """Stack `values` and `-values`, so that a lower bound can be treated as an upper bound."""
    return values[None] * np.array([1, -1], values.dtype)[:, None, None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class BoundRows:
    """The matrix J that maps a slot's w = (u, x) to its bounded values w[start:stop] and G w."""

    G: Float[Array, "*slots k d"]
    start: int = static_field()
    stop: int = static_field()

    @classmethod
    def of(cls, problem: Problem, layout: BoundLayout) -> "BoundRows":
        """Stack a problem's `G_u`, `G_x` and `G_N` by slot."""
        (n, m), N, k = problem.B.shape[-2:], problem.horizon, layout.width - layout.box
        G = jnp.zeros((N + 2, k, m + n), problem.A.dtype)
        blocks = (problem.G_u, 1, N, 0), (problem.G_x, 1, N, m), (problem.G_N, N + 1, 1, m)
        for block, slot, count, column in blocks:
            if block is not None:
                stack = jnp.broadcast_to(block, (count, *block.shape[-2:]))
                G = jax.lax.dynamic_update_slice(G, stack, (slot, 0, column))
        start = m if layout.u is None else 0
        return cls(G, start, start + layout.box)

    def are_controls(self, m: int) -> bool:
        """Whether the bounded values are the m controls, and nothing else."""
        return (self.start, self.stop, self.G.shape[-2]) == (0, m, 0)

    def values(self, w: Float[Array, " d"]) -> Float[Array, " width"]:
        """Return J w for one slot."""
        return jnp.concatenate([w[self.start : self.stop], mul(self.G, w)])

    def slope(self, multipliers: Float[Array, " width"]) -> Float[Array, " d"]:
        """Return J' multipliers, the bounds' term in the gradient of the Lagrangian."""
        box, general = jnp.split(multipliers, [self.stop - self.start])
        placed = jnp.pad(box, (self.start, self.G.shape[1] - self.stop))
        return placed + mul(general, self.G) if len(general) else placed

    def curvature(self, weights: Float[Array, " width"], shift: Array | float = 0) -> Array:
        """Return J' diag(weights) J + shift I."""
        box, general = jnp.split(weights, [self.stop - self.start])
        d = self.G.shape[1]
        diagonal = jnp.pad(box, (self.start, d - self.stop)) + shift
        matrix = jnp.where(np.eye(d, dtype=bool), diagonal[None], 0)
        return matrix + mul(self.G.T, general[:, None] * self.G) if len(general) else matrix

    def matrix(self, kept: Bool[Array, " width"]) -> Float[Array, "width d"]:
        """Return J, with zeros in the rows that are not `kept`."""
        box = np.eye(self.stop - self.start, self.G.shape[1], self.start, self.G.dtype)
        return jnp.where(kept[:, None], jnp.vstack([box, self.G]), 0)


class Inequalities(NamedTuple):
    """`both_sides(values) <= bound`, where each side is hard, soft, or replaced by a barrier."""

    limits: Limits
    constant: Bool[Array, "slots width"]  # where the row of J is zero, so the value cannot change
    smoothing: Real | None

    @property
    def bound(self) -> Sides:
        return jnp.stack([self.limits.upper, -self.limits.lower])

    @property
    def present(self) -> SideFlags:
        """Which sides have a finite bound on a value that is not `constant`."""
        return (self.bound < np.inf) & ~self.constant[None]

    @property
    def far(self) -> float:
        """The size above which a bound is too far to matter, and might overflow in a product."""
        return precision(self.limits.upper.dtype).eps ** -2

    @property
    def finite_bound(self) -> Sides:
        """`bound` made safe for arithmetic: at most `far`, and 0 where not `present`."""
        return jnp.where(self.present, jnp.minimum(self.bound, self.far), 0)

    @property
    def soft(self) -> SideFlags:
        if self.limits.linear is None:
            return jnp.zeros((2, *self.constant.shape), bool)
        return self.present & (self.limits.linear < np.inf)[None]

    @property
    def penalties(self) -> tuple[Sides, Sides]:
        """The linear and the quadratic penalty weight of each side; 0 where it is not soft."""
        linear, quadratic = self.limits.linear, self.limits.quadratic
        assert linear is not None and quadratic is not None
        return jnp.where(self.soft, linear[None], 0), jnp.where(self.soft, quadratic[None], 0)

    @property
    def is_equality(self) -> Bool[Array, "slots width"]:
        return self.limits.lower == self.limits.upper

    @property
    def has_barrier(self) -> SideFlags:
        """Which sides `smoothing` replaces by a logarithmic barrier."""
        if self.smoothing is None:
            return jnp.zeros((2, *self.constant.shape), bool)
        return self.present & ~self.soft & ~self.is_equality[None] & (self.smoothing > 0)

    def distances(self, values: Entries) -> Sides:
        """Return how far each value is inside each of its bounds. A violation is negative."""
        return self.finite_bound - both_sides(values)

    def violations(self, values: Entries) -> Sides:
        """Return how far each value is beyond each of its bounds, or 0."""
        return jnp.where(self.present, jnp.maximum(-self.distances(values), 0), 0)

    def penalty_costs(self, violations: Sides) -> Sides:
        if self.limits.linear is None:
            return jnp.zeros_like(violations)
        linear, quadratic = self.penalties
        return (linear + quadratic * violations / 2) * violations

    def complementarity(self, values: Entries, nu: Entries) -> Entries:
        """Return a residual that is 0 where a value and its multiplier meet the KKT conditions."""
        miss = nu - self.limits.multiplier_at(values + nu)
        if self.smoothing is None:
            return miss
        pull = jnp.where(
            self.has_barrier, self.smoothing / positive_or(self.distances(values), 1), 0
        )
        by_barrier = jnp.abs(nu - pull[0] + pull[1]) + jnp.sum(self.violations(values), 0)
        return jnp.where(jnp.any(self.has_barrier, 0), by_barrier, miss)


class QP(NamedTuple):
    """The KKT system K z + b = 0 of the cost and the equalities, and the inequalities on `rows`."""

    scaled: ScaledSystem  # Its scale factors D have extra columns for the bounded values.
    rhs: RightHandSide  # with extra columns for the bounded values
    b: Table  # `rhs` as one table, without the extra columns
    rows: BoundRows
    inequalities: Inequalities
    curvature: Real  # the largest entry of the cost's Hessian, so 0 if the cost is linear
    negative_penalty: Index  # the last slot with a negative penalty weight, or -1
    tail: KnownTail | None = None  # the factors of `system`, if computed. Keep them up to date.

    @property
    def eliminations(self) -> Elimination:
        """Those of the equalities. A QP that has any must come with its factors."""
        assert self.tail is not None or len(self.system.last_domain) == 0
        return by_mask(self.system) if self.tail is None else self.tail.eliminations

    @property
    def system(self) -> System:
        return self.scaled.system

    def values(self, z: Table) -> Entries:
        """Return the bounded values J w of every slot."""
        d = self.system.stages.d
        if self.rows.G.shape[1] == 0:
            return z[:, self.rows.start : self.rows.stop]
        return self.system.plan.map(lambda entry: entry[0].values(entry[1][:d]), (self.rows, z))

    @property
    def magnitudes(self) -> "QP":
        """The QP with |J| in place of J, to measure the size of the terms in a product with J."""
        return self._replace(rows=dataclasses.replace(self.rows, G=jnp.abs(self.rows.G)))

    def value_terms(self, z: Table) -> Entries:
        """Return |J| |w|, the size of the terms that are summed in each bounded value."""
        return self.magnitudes.values(jnp.abs(z))

    def with_slope(self, b: Table, multipliers: Entries) -> Table:
        """Add J' multipliers, the bounds' term, to the stationarity columns of b."""
        if self.rows.G.shape[1] == 0:
            slopes = jax.vmap(BoundRows.slope)(self.rows, multipliers)
        else:
            slopes = self.system.plan.map(lambda e: e[0].slope(e[1]), (self.rows, multipliers))
        return b + jnp.pad(slopes, ((0, 0), (0, b.shape[1] - slopes.shape[1])))


def _scaled_limits(limits: Limits, D: Int[Array, "slots width"], beta: Index) -> Limits:
    def times(values: Array | None, logs: Array) -> Array | None:
        return None if values is None else jnp.where(jnp.isinf(values), values, scale(values, logs))

    return Limits(*map(times, limits, (D - beta, D - beta, -D - beta, -2 * D)))  # type: ignore[arg-type]


def prepare(
    scaled: ScaledSystem, data: KKTVector, rows: BoundRows, limits: Limits, smoothing: Real | None
) -> QP:
    """Scale the data and the bounds to match the matrices. Invalid bounds set `rhs.flaws`."""
    scaled = scaled.system.plan.written_out(scaled)
    units, (lower, upper, linear, quadratic) = scaled.D[:, : rows.G.shape[2]], limits
    general, box = row_factors(rows.G, units), units[:, rows.start : rows.stop]
    rows = dataclasses.replace(rows, G=scale(rows.G, general[..., None] + units[:, None]))
    D = jnp.hstack([jnp.where(is_zero(box), PADDING, -box), general])
    constant, ignored = is_zero(D), D == PADDING

    # The point of each interval nearest to 0 is scaled and checked with the data, like an offset.
    # An empty interval becomes the contradictory row 0 = 1, and a NaN bound a NaN offset.
    nearest = jnp.maximum(lower, 0) + jnp.minimum(upper, 0)
    empty, negative = ~ignored & limits.is_empty, ~ignored & limits.is_negative
    ignored |= negative | limits.is_free
    if linear is not None:
        nearest = jnp.where(constant & (linear < np.inf), 0, nearest)
    nearest = jnp.where(limits.is_nan, np.nan, jnp.where(empty, 1, jnp.where(ignored, 0, nearest)))
    finite, least = scaled.finite & jnp.all(jnp.isfinite(rows.G), (1, 2)), None
    if smoothing is not None:
        finite &= jnp.isfinite(smoothing)
        least = jnp.where(smoothing > 0, log(smoothing) >> 1, LOG_ZERO)
    scaled = ScaledSystem(
        scaled.system, jnp.hstack([scaled.D, jnp.where(empty, LOG_ZERO, D)]), finite
    )
    with_bounds = data._replace(table=jnp.hstack([data.table, nearest]))
    curvature = largest(jnp.where(units[..., None] == PADDING, 0, scaled.system.stages.cost))
    usual = vary_together(scaled.D, with_bounds)
    raised = when(curvature == 0, lambda: with_slope_raised(scaled, with_bounds), usual)
    scaled = scaled._replace(D=raised)
    rhs = scale_data(scaled, with_bounds, least)

    sides = jnp.where(ignored, -np.inf, lower), jnp.where(ignored, np.inf, upper)
    limits = Limits(*sides, linear, quadratic)
    limits = _scaled_limits(
        limits, jnp.where(constant | empty, rhs.beta, scaled.D[:, data.table.shape[1] :]), rhs.beta
    )
    smoothing = None if smoothing is None else scale(smoothing, -2 * rhs.beta)
    inequalities = Inequalities(limits, constant, smoothing)
    b = rhs.table(units.shape[1])[:, : data.table.shape[1]]
    return QP(scaled, rhs, b, rows, inequalities, curvature, last_slot(negative))
