"""What multipliers y prove about the constraints G w + g = 0, whose offsets are of size 1.

The y come from the least trajectory w = -G'y under a penalty ρ on the constraints, which
misses them by y / ρ. If G'y = 0 and g'y is not, then no trajectory is feasible (Farkas).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from ._dense import positive_or
from ._kkt import combine
from ._magnitudes import largest
from ._refine import Candidate, Target
from ._tolerances import precision


class Certificate(NamedTuple):
    """Any feasible trajectory has an entry of size gap / leak or more."""

    leak: Float[Array, ""]  # |G'y|₁ / |y|₁
    gap: Float[Array, ""]  # |g'y| / |y|₁
    peak: Float[Array, ""]  # the largest entry of w

    @classmethod
    def of(cls, offsets: Target, multipliers: Candidate) -> "Certificate":
        """Read it off the residual of a vector that holds y alone."""
        y, plan = multipliers.z, offsets.system.plan
        w = combine(multipliers.residual, y.filled(0))
        terms = jax.tree.map(
            lambda *leaves: jnp.stack(leaves, -1), abs(y), abs(w), offsets.data * y
        )
        ends = jnp.sum(jnp.concatenate([terms.last, terms.initial]), axis=0)
        sums = jnp.abs(plan.sum(lambda row: jnp.sum(row, axis=0), terms.table, ends))
        leak, gap = sums[1:] / positive_or(sums[0], 1)
        return cls(leak, gap, plan.max(largest, w.table, largest(w.last)))

    def nearest(self, weight: Float[Array, ""]) -> Float[Array, ""]:
        """Return the size, at least 1, of the trajectory that comes nearest to being feasible.

        It is inf if, at √ρ = `weight`, the penalty is still buying a smaller miss with a huge
        trajectory. The controls then have ever weaker ways to meet the constraints, down into
        the rounding, and no certificate can tell the weakest from none.
        """
        huge = self.peak > precision(weight.dtype).eps ** -0.25
        return jnp.where(huge & (self.leak * weight > 1e-4), jnp.inf, jnp.maximum(self.peak, 1))

    def proves(self, nearest: Float[Array, ""], suspected: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether the bound is out of all proportion, or clearly bears out a suspicion."""
        eps = precision(nearest.dtype).eps
        bound = self.gap / jnp.maximum(self.leak, eps)
        clear = (bound > nearest * eps**-0.3) & (self.leak < eps**0.75)
        return suspected & clear | (bound > jnp.maximum(nearest, 1e10))
