"""Making each stage's Hessian convex, and testing whether the whole QP is then strictly convex."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._backend.control import Flag, count_up, when
from .._backend.dense import square_root
from .._backend.plan import Plan
from .._backend.products import diagonal, mul, positive_or, without_skew
from .._checked.factorization import minimise
from .._inequalities.qp import QP
from .._kkt.system import Stage
from .._problem.tolerances import precision

# Each step multiplies a small eigenvalue of the iterate by 1.5, so these resolve the signs of
# eigenvalues down to 1e-5 of the largest. Smaller ones also turn positive, but shrink.
_SIGN_STEPS = 32


def _absolute(H: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Return |H| = H sign(H). The Newton-Schulz iteration finds the sign by products alone."""

    def step(_: Array, sign: Array) -> Array:
        return without_skew(1.5 * sign - mul(sign, mul(sign, sign)) / 2)

    sign = count_up(_SIGN_STEPS, step, H / positive_or(jnp.sqrt(jnp.sum(H**2)), 1))
    return without_skew(mul(H, sign))


def correction(hessians: Float[Array, "slots d d"], plan: Plan) -> Float[Array, "slots d d"]:
    """Return |H| - H, which flips H's negative eigenvalues. It is exactly 0 if there are none."""
    rounding = precision(hessians.dtype).rounding

    def of_stage(H: Array) -> Array:
        is_indefinite = square_root(H, 0, rounding).rest > len(H) * rounding
        return when(is_indefinite, lambda: _absolute(H) - H, jnp.zeros_like(H))

    # Most costs are diagonal, and diagonal dominance proves convexity without a factorization.
    is_dominant = jnp.all(2 * diagonal(hessians) >= jnp.sum(jnp.abs(hessians), 2))
    return when(~is_dominant, lambda: plan.map(of_stage, hessians), jnp.zeros_like(hessians))


def is_strictly_convex(qp: QP) -> Flag:
    """Whether a QP with convex stages is strictly convex in its controls, whatever rows are active.

    It is if every control has a cost of its own. Failing that, the pivots of a Riccati pass decide.
    They cannot replace the first test, because a huge weight can hide them in rounding error.
    """

    def weighs_controls(stage: Stage) -> Flag:
        R = stage.cost[: stage.m, : stage.m]
        return jnp.any(square_root(R, len(R), precision(R.dtype).rounding).root[-1:] != 0)

    has_costs = jnp.all(qp.system.plan.map(weighs_controls, qp.system.stages))
    return has_costs | minimise(qp.system, qp.eliminations)[1]
