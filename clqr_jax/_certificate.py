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
from ._refine import Candidate, Target
from ._tolerances import precision


class Certificate(NamedTuple):
    """Any feasible trajectory has an entry of size gap / leak or more."""

    leak: Float[Array, ""]  # |G'y|₁ / |y|₁
    gap: Float[Array, ""]  # |g'y| / |y|₁

    @classmethod
    def of(cls, offsets: Target, multipliers: Candidate) -> "Certificate":
        """Read it off the residual of a vector that holds y alone."""
        y = multipliers.z
        parts = abs(y), abs(combine(multipliers.residual, y.filled(0))), offsets.data * y
        terms = jax.tree.map(lambda *leaves: jnp.stack(leaves, axis=-1), *parts)
        ends = jnp.sum(jnp.concatenate([terms.last, terms.initial]), axis=0)
        sums = jnp.abs(offsets.system.plan.sum(lambda row: jnp.sum(row, 0), terms.table, ends))
        return cls(*sums[1:] / positive_or(sums[0], 1))

    def proves(self, nearest: Float[Array, ""], suspected: Bool[Array, ""]) -> Bool[Array, ""]:
        """Whether the bound is out of all proportion, or clearly bears out a suspicion.

        `nearest` is the size of w under a more moderate penalty. If that is huge, the controls
        have ever weaker ways to meet the constraints, down into the rounding, and no
        certificate can tell the weakest from none.
        """
        eps = precision(nearest.dtype).eps
        bound = self.gap / jnp.maximum(self.leak, eps)
        clear = (bound > jnp.maximum(nearest, 1) * eps**-0.3) & (self.leak < eps**0.75)
        return (nearest < eps**-0.25) & (suspected & clear | (bound > 1e10))
