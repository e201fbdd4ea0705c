"""The Riccati recursion on the reduced problem, and its associative form.

The cost-to-go ½ x'P x + p'x is held in the coordinates of x. Projected dynamics keep every
successor inside its domain, so the values of P outside it never reach the trajectory.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ._dense import cholesky_solve, diagonal, mul, positive_or, solve_square, symmetric
from ._elimination import Elimination
from ._magnitudes import largest


class Gain(NamedTuple):
    """The minimiser u = K x + k of a quadratic in (u, x), with k left to `feedforward`."""

    K: Float[Array, "m n"]
    root: Float[Array, "m m"]  # the reduced inverse Hessian is root' diag(weights) root
    weights: Float[Array, " m"]


class Health(NamedTuple):
    """What a minimisation shows about convexity."""

    curvature: Float[Array, ""]  # the least found along a free control
    size: Float[Array, ""]  # of the terms that were added up to P


def minimise(
    W: Float[Array, "d d"], m: int, elimination: Elimination | None, tiny: Array | float
) -> tuple[Gain, Float[Array, "n n"], Health]:
    """Minimise ½ w'W w over the free controls; return the gain and the Hessian that remains.

    Pivots within `tiny` of zero, relative to the controls' Hessian, are replaced.
    """
    identity = jnp.eye(m, dtype=W.dtype)
    R, M, Q, free = W[:m, :m], W[:m, m:], W[m:, m:], identity
    stiffness = positive_or(largest(R), 1)
    if elimination is not None:
        Y, free = elimination.Y, elimination.free
        substituted = W[:, m:] + mul(W[:, :m], Y)
        M = substituted[:m]
        Q = substituted[m:] + mul(Y.T, M)
        R = mul(free, mul(R, free)) + stiffness * (identity - free)
    root, pivots, weights = cholesky_solve(R, free, tiny * stiffness)
    half = mul(root, M)
    weighted = weights[:, None] * half
    K = -mul(root.T, weighted)
    lengths = jnp.sum(root**2, axis=1)
    ceiling = float(jnp.finfo(W.dtype).max)
    gain = Gain(K if elimination is None else K + elimination.Y, root, weights)
    health = Health(
        curvature=jnp.min(jnp.where(lengths > tiny, pivots / lengths, ceiling), initial=ceiling),
        size=largest(diagonal(W), diagonal(Q)),
    )
    return gain, symmetric(Q - mul(half.T, weighted)), health


def feedforward(gain: Gain, slope: Float[Array, " d"]) -> tuple[Array, Array]:
    """For the linear term `slope`, return the step in the free controls and the slope in x."""
    m = len(gain.K)
    step = -mul(gain.weights * mul(gain.root, slope[:m]), gain.root)
    return step, slope[m:] + mul(slope[:m], gain.K)


def riccati_step(
    cost: Float[Array, "d d"], elimination: Elimination, P_next: Float[Array, "n n"]
) -> tuple[Float[Array, "n n"], Gain, Float[Array, "m d"], Health]:
    """Return P, the gain, the control rows of the minimised Hessian, and its health."""
    F, (m, rows) = elimination.dynamics, elimination.to_y.shape
    W = cost + mul(F.T, mul(P_next, F))
    gain, P, health = minimise(W, m, elimination if rows else None, float(jnp.finfo(W.dtype).eps))
    return P, gain, W[:m], health


def margin(curvature: Float[Array, "*N"], size: Float[Array, "*N"]) -> Float[Array, "*N"]:
    """Return a stage's curvature relative to the rounding it may carry, between -1 and 1.

    Rounding in P is passed on, so `size` is the largest of this and all later stages.
    """
    ratio = curvature / positive_or(size, 1)
    return jnp.where(jnp.isnan(ratio), 0, jnp.clip(ratio, -1, 1))


class Interval(NamedTuple):
    """The least cost of a run of stages from x to x', as Särkkä and García-Fernández write it:

    max over λ of  ½ x'P x + λ'(A x - x') - ½ λ'C λ.
    """

    A: Float[Array, "n n"]
    C: Float[Array, "n n"]
    P: Float[Array, "n n"]

    @classmethod
    def empty(cls, P: Float[Array, "n n"]) -> "Interval":
        """The interval of no stages that charges ½ x'P x."""
        return cls(jnp.eye(len(P), dtype=P.dtype), jnp.zeros_like(P), P)

    def extend(self, cost: Float[Array, "d d"], elimination: Elimination) -> "Interval":
        """Put one stage in front, which costs a Riccati step and no general solve."""
        P, gain, _, _ = riccati_step(cost, elimination, self.P)
        m = len(gain.K)
        moved = mul(self.A, elimination.dynamics)
        reach = mul(gain.root, moved[:, :m].T)
        C = self.C + mul(reach.T, gain.weights[:, None] * reach)
        return Interval(moved[:, m:] + mul(moved[:, :m], gain.K), C, P)

    def compose(self, later: "Interval") -> "Interval":
        """Join two adjacent intervals by minimising over the state they share."""
        n = len(self.A)
        coupling = jnp.eye(n, dtype=self.A.dtype) + mul(self.C, later.P)
        solved = solve_square(coupling, jnp.hstack([self.A, self.C]))
        moved = mul(later.A, solved)
        return Interval(
            A=moved[:, :n],
            C=symmetric(later.C + mul(moved[:, n:], later.A.T)),
            P=symmetric(self.P + mul(self.A.T, mul(later.P, solved[:, :n]))),
        )
