"""Which active set follows a Newton step, and with which multipliers.

As a rule, all bounds that `review` finds wrong change at once. That fails at a degenerate vertex,
where more bounds are active than the variables can meet independently, as in bang-bang control.
The multipliers there are not unique, and the least contradiction between the rows sends them far
along the direction that is left open. So they are followed only until the first reaches zero, and
that bound alone is released, as in a dual active-set method (Goldfarb and Idnani, 1983).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from .._backend.control import Flag, select
from .._backend.float_bits import largest
from .._inequalities.polish import Attempt
from .._inequalities.program import Program
from .._model.active_set import ACTIVE, INACTIVE, VIOLATED, Activity, terms_of
from .._model.kkt import Table, extended_residual
from .._model.tolerances import Real, precision

_NEAR = 1e-3  # With a larger error, a point does not show that it is degenerate.


class NextSet(NamedTuple):
    """The next active set, and its unknowns in the local problem's scaled units."""

    activity: Activity
    z: Table
    is_same: Flag
    is_degenerate: Flag


def _without_force(program: Program, solved: Attempt, sizes: Table) -> Bool[Array, "slots width"]:
    """Which bounds barely push. They prove nothing about the curvature, so they are released."""
    review, bounds, z = solved.review, program.inequalities, solved.z
    terms = terms_of(review.activity, bounds.limits)
    if terms.slope is None or terms.weight is None:
        return review.without_force
    balanced = extended_residual(program.system, sizes[:, : program.b.shape[1]], program.b).terms
    excess, limits = program.values(z) - terms.target, precision(z.dtype)
    force = terms.slope + terms.weight * excess
    is_faint = jnp.abs(force) <= limits.last_bits * program.value_terms(balanced)
    is_faint &= jnp.abs(excess) <= limits.tie * program.value_terms(sizes)
    pays = (jnp.abs(review.activity) == VIOLATED) & ~bounds.constant & (terms.weight > 0)
    return review.without_force | pays & is_faint


def _dual_step(program: Program, solved: Attempt, z: Table, error: Real) -> NextSet:
    """Stop at the first multiplier that leaves its range."""
    review, d, width = solved.review, program.system.stages.d, program.b.shape[1]
    old, new, in_range = (table[:, width:] for table in (z, solved.z, review.z))
    is_active = (jnp.abs(review.activity) == ACTIVE) & ~program.inequalities.is_equality
    leaves = is_active & (review.next_activity != review.activity) & (new != in_range)
    shares = jnp.where(leaves, jnp.clip((in_range - old) / (new - old), 0, 1), np.inf)
    share = jnp.min(shares, initial=1)
    waits = is_active & (shares > share)
    lengths = jnp.where(np.arange(z.shape[1]) < d, 1, share)
    # Unique multipliers would have changed by about the error of the point.
    is_free = largest(jnp.where(is_active, new - old, 0)) > jnp.sqrt(error) * largest(old)
    activity = jnp.where(waits, review.activity, review.next_activity)
    is_degenerate = is_free & jnp.any(leaves) & (error < _NEAR)
    return NextSet(activity, z + lengths[None] * (solved.z - z), jnp.array(False), is_degenerate)


def next_set(program: Program, solved: Attempt, z: Table, sizes: Table, error: Real) -> NextSet:
    """Revise the set of a point z, whose unknowns have these `sizes` and this backward error."""
    review, released = solved.review, _without_force(program, solved, sizes)
    activity = jnp.where(review.violations > 0, review.next_activity, review.activity)
    is_same = (review.violations == 0) & ~jnp.any(released)
    usual = NextSet(jnp.where(released, INACTIVE, activity), review.z, is_same, jnp.array(False))
    cautious = _dual_step(program, solved, z, error)
    return select(cautious.is_degenerate & (review.violations > 0), cautious, usual)
