"""The quadratic program in scaled units, with its equalities eliminated."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._accuracy.factorization import scale_and_eliminate
from .._accuracy.scaling import PADDING, Flaws, RightHandSide, Scaled, row_factors, scale_data
from .._backend.float_bits import LOG_ZERO, is_zero, log, scale
from .._backend.products import mul
from .._method.elimination import Elimination
from .._model.assembly import Data, Matrices
from .._model.bounds import Layout, Limits
from .._model.kkt import Table
from .._model.problem import Problem
from .._model.tolerances import RankTolerances

Sides = Float[Array, "2 slots width"]  # for the upper bounds, then for the lower ones
Entries = Float[Array, "slots width"]


def both_sides(values: Entries) -> Sides:
    """Return the values and their negatives: on these, all bounds are upper bounds."""
    return values[None] * np.array([1, -1], values.dtype)[:, None, None]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """What is bounded in a stage, or in all along a leading axis: a run of w, and then G w."""

    G: Float[Array, "*slots k d"]
    start: int = dataclasses.field(metadata={"static": True})
    stop: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, problem: Problem, layout: Layout) -> "Rows":
        """Arrange a problem's matrices by slot."""
        (n, m), N, k = problem.B.shape[-2:], problem.horizon, layout.width - layout.box
        G = jnp.zeros((N + 2, k, m + n), problem.A.dtype)
        blocks = (problem.G_u, 1, N, 0), (problem.G_x, 1, N, m), (problem.G_N, N + 1, 1, m)
        for block, slot, count, column in blocks:
            if block is not None:
                stack = jnp.broadcast_to(block, (count, *block.shape[-2:]))
                G = jax.lax.dynamic_update_slice(G, stack, (slot, 0, column))
        start = m if layout.u is None else 0
        return cls(G, start, start + layout.box)

    def values(self, w: Float[Array, " d"]) -> Float[Array, " width"]:
        """Apply one stage's rows."""
        return jnp.concatenate([w[self.start : self.stop], mul(self.G, w)])

    def slope(self, forces: Float[Array, " width"]) -> Float[Array, " d"]:
        """Apply their transpose."""
        box, general = jnp.split(forces, [self.stop - self.start])
        placed = jnp.pad(box, (self.start, self.G.shape[1] - self.stop))
        return placed + mul(general, self.G) if len(general) else placed

    def curvature(self, weights: Float[Array, " width"], shift: Array | float = 0) -> Array:
        """Return their weighted squares, plus a multiple of the identity."""
        box, general = jnp.split(weights, [self.stop - self.start])
        d = self.G.shape[1]
        diagonal = jnp.pad(box, (self.start, d - self.stop)) + shift
        matrix = jnp.where(np.eye(d, dtype=bool), diagonal[None], 0)
        return matrix + mul(self.G.T, general[:, None] * self.G) if len(general) else matrix

    def matrix(self) -> Float[Array, "width d"]:
        """Write them out."""
        box = np.eye(self.stop - self.start, self.G.shape[1], self.start, self.G.dtype)
        return jnp.vstack([box, self.G])


class Program(NamedTuple):
    """Minimise the cost of `scaled.system` on its equalities and `both_sides(values) <= bound`."""

    scaled: Scaled  # Its D has further columns, for the bounds.
    eliminations: Elimination
    consistent: Bool[Array, ""]  # whether their ranks are
    rows: Rows
    parts: RightHandSide
    table: Table  # b, without the bounds
    flaws: Flaws
    bound: Sides  # inf where there is none
    linear: Entries | None
    quadratic: Entries | None
    smoothing: Float[Array, ""] | None
    constant: Bool[Array, "slots width"]  # which rows are zero
    concave: Int[Array, ""]  # the last slot with a negative penalty, or -1

    @property
    def present(self) -> Bool[Array, "2 slots width"]:
        """Which sides restrict anything."""
        return (self.bound < np.inf) & ~self.constant[None]

    @property
    def soft(self) -> Bool[Array, "2 slots width"]:
        """Which sides may be violated."""
        if self.linear is None:
            return jnp.zeros(self.bound.shape, bool)
        return self.present & (self.linear < np.inf)[None]

    @property
    def is_equality(self) -> Bool[Array, "slots width"]:
        """Where the two bounds are the same."""
        return self.bound[0] == -self.bound[1]

    @property
    def barred(self) -> Bool[Array, "2 slots width"]:
        """Which sides a barrier replaces."""
        if self.smoothing is None:
            return jnp.zeros(self.bound.shape, bool)
        return self.present & ~self.soft & ~self.is_equality[None] & (self.smoothing > 0)

    def values(self, z: Table) -> Entries:
        """Return what the bounds apply to."""
        d, plan = self.rows.G.shape[2], self.scaled.system.plan
        if self.rows.G.shape[1] == 0:
            return z[:, self.rows.start : self.rows.stop]
        return plan.map(lambda entry: entry[0].values(entry[1][:d]), (self.rows, z))


def _times(values: Array, logs: Array) -> Array:
    return jnp.where(jnp.isinf(values), values, scale(values, logs))


def prepare(
    matrices: Matrices,
    tolerances: RankTolerances,
    data: Data,
    rows: Rows,
    limits: Limits,
    smoothing: Float[Array, ""] | None,
) -> Program:
    """Scale, and eliminate the equalities. Flaws of the bounds join those of the other data."""
    scaled, eliminations, consistent = scale_and_eliminate(matrices, tolerances)
    units, (lower, upper, linear, quadratic) = scaled.D[:, : rows.G.shape[2]], limits
    general = row_factors(rows.G, units)
    G = scale(rows.G, general[..., None] + units[:, None])
    box = units[:, rows.start : rows.stop]
    D = jnp.hstack([jnp.where(is_zero(box), PADDING, -box), general])

    ignored, broken = D == PADDING, jnp.isnan(lower) | jnp.isnan(upper)
    empty = ~ignored & ((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    nearest, concave = jnp.maximum(lower, 0) + jnp.minimum(upper, 0), jnp.int32(-1)
    if linear is not None and quadratic is not None:
        broken |= jnp.isnan(linear) | jnp.isnan(quadratic)
        negative = (
            ~ignored & ((linear < 0) | (quadratic < 0)) & ((lower > -np.inf) | (upper < np.inf))
        )
        concave = jnp.max(
            jnp.where(negative, np.arange(len(D), dtype=np.int32)[:, None], -1), initial=-1
        )
        ignored |= negative | (linear == 0) & (quadratic == 0)
        nearest = jnp.where(is_zero(D) & (linear < np.inf), 0, nearest)
    # The point of each interval that is nearest to 0 is a datum like any offset.
    nearest = jnp.where(broken, np.nan, jnp.where(empty, 1, jnp.where(ignored, 0, nearest)))
    finite = scaled.finite & jnp.all(jnp.isfinite(rows.G), (1, 2))
    finite = finite if smoothing is None else finite & jnp.isfinite(smoothing)
    scaled = Scaled(scaled.system, jnp.hstack([scaled.D, jnp.where(empty, LOG_ZERO, D)]), finite)
    least = (
        LOG_ZERO if smoothing is None else jnp.where(smoothing > 0, log(smoothing) >> 1, LOG_ZERO)
    )
    parts, flaws = scale_data(scaled, data._replace(table=jnp.hstack([data.table, nearest])), least)

    constant, beta = is_zero(D), parts.beta
    D = jnp.where(constant, beta, D)
    bound = jnp.where(
        ignored[None], np.inf, _times(jnp.stack([upper, -lower]), jnp.stack([D - beta] * 2))
    )
    if linear is not None and quadratic is not None:
        linear, quadratic = _times(linear, -D - beta), _times(quadratic, -2 * D)
    return Program(
        scaled, eliminations, consistent, dataclasses.replace(rows, G=G), parts,
        parts.table(units.shape[1])[:, : data.table.shape[1]], flaws, bound, linear, quadratic,
        None if smoothing is None else scale(smoothing, -2 * beta), constant, concave,
    )  # fmt: skip
