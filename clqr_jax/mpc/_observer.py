"""The steady Kalman filter of a `Tracker`."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .. import Problem, stationary_policy
from ._arrays import product
from ._tracker import StateSpace

# With `offset_free`, the outputs also drift at each step, by this share of the sensors' variance.
# That lets the filter explain any constant error, even one that no disturbance of the state can.
_OUTPUT_DRIFT = 0.1
_MEMORIES_IN_A_HORIZON = 4


def _spread(F: Array, H: Array, W: Array, steps: int) -> Float[Array, " p"]:
    """Return the variance that process noise builds up in each output within these steps."""
    covariance = jax.lax.fori_loop(0, steps, lambda _, P: product(product(F, P), F.T) + W, W)
    return jnp.sum(product(H, covariance) * H, 1)


@jax.jit(static_argnames=("offset_free", "horizon"))
def kalman_gain(
    model: StateSpace,
    process: Float[Array, "n n"] | None,
    sensor: Float[Array, "p p"] | None,
    offset_free: bool,
    horizon: int,
) -> tuple[Float[Array, "n+p+m p"], Int[Array, ""]]:
    """Return the gain that corrects z, which is NaN if there is none, and its status.

    By default the process noise enters at the inputs. If a covariance is left out, its size is set
    so that this noise shows in the outputs as much as the sensors' own within a quarter of the
    horizon. That fixes the speed of the filter, whatever the units are.
    """
    (n, p, m), dtype = model.sizes, model.A.dtype
    F, H, entry = model.A, model.C, model.B
    if offset_free:  # The filter's state is (v, y), and the noise changes a disturbance.
        F, entry = model.velocity_form()
        F, H, entry = F[: n + p, : n + p], jnp.eye(p, n + p, n, dtype), entry[: n + p]
    W = product(entry, entry.T)
    if process is not None:
        W = product(product(F[:, :n], process), F[:, :n].T) if offset_free else process
    spread = _spread(F, H, W, max(horizon // _MEMORIES_IN_A_HORIZON, n))
    if sensor is None:
        sensor = jnp.diag(jnp.where(spread > 0, spread, 1))
    elif process is None:
        variances = jnp.diag(sensor)
        excess = jnp.max(spread / jnp.where(variances > 0, variances, np.inf))
        W /= jnp.where(excess > 0, excess, 1)
    if offset_free:
        W = W.at[n:, n:].add(_OUTPUT_DRIFT * sensor)

    # The filter's covariance is the cost-to-go of the dual regulator.
    dual = Problem(A=F.T, B=H.T, Q=W, R=sensor, x0=jnp.zeros(len(F), dtype), horizon=1)
    steady = stationary_policy(dual, throw=False)
    seen = product(H, steady.P)
    innovation = jnp.where(steady.ok, product(seen, H.T) + sensor, jnp.eye(p, dtype=dtype))
    gain = jnp.linalg.solve(innovation, seen).T
    if offset_free:
        gain = jnp.pad(gain, ((0, m), (0, 0)))
    else:
        gain = jax.vmap(lambda x: model.as_z(x, jnp.zeros(m, dtype)), 1, 1)(gain)
    return jnp.where(steady.ok, gain, np.nan), steady.status
