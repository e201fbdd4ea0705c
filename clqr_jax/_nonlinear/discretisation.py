"""Discretise a differential equation into the dynamics of one stage."""

import numbers
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PyTree

from .._backend.closures import as_pytree
from .._backend.control import fold_model
from .._problem.fields import as_array

_NODES, _WEIGHTS = (0, 0.5, 0.5, 1), (1, 2, 2, 1)


class _RungeKutta(eqx.Module):
    rate: Callable[..., Any]
    dt: Float[ArrayLike, "*N"]
    substeps: int = eqx.field(static=True)

    def __call__(
        self, x: Float[Array, " n"], u: Float[Array, " m"], i: Array, args: PyTree
    ) -> Array:
        dt = jnp.asarray(self.dt, x.dtype)
        h = (dt.at[i].get(mode="fill", fill_value=jnp.nan) if dt.ndim else dt) / self.substeps

        def rate(x: Array) -> Array:
            if (slope := jnp.asarray(self.rate(x, u, i, args), x.dtype)).shape != x.shape:
                raise ValueError(f"rate returns shape {slope.shape}, expected {x.shape} like x.")
            return slope

        def step(_: Any, x: Array) -> Array:
            def evaluate(was: tuple[Array, Array], node: Array, weight: Array) -> tuple:
                slope = rate(x + h * node * was[0])
                return slope, was[1] + weight * slope

            zero, tableau = jnp.zeros_like(x), np.array([_NODES, _WEIGHTS], x.dtype)
            return x + h / 6 * fold_model(evaluate, (zero, zero), *tableau)[1]

        return step(0, x) if self.substeps == 1 else lax.fori_loop(0, self.substeps, step, x)


def discretize(rate: Callable[..., Any], dt: ArrayLike, substeps: int = 1) -> Callable[..., Array]:
    """Turn `rate(x, u, i, args)` into `dynamics` by the classical Runge-Kutta method.

    Args:
        rate: The derivative of the state. The control is constant during a stage.
        dt: The length of a stage: one number, or one for each stage.
        substeps: The number of equal steps within a stage.
    """
    if not callable(rate):
        raise TypeError(f"rate must be a function of (x, u, i, args), got {type(rate).__name__}.")
    if not isinstance(substeps, numbers.Integral) or substeps < 1:
        raise ValueError(f"substeps must be an integer of at least 1, got {substeps!r}.")
    if (lengths := as_array("dt", dt)).ndim > 1:
        raise ValueError(f"dt has shape {lengths.shape}, expected a scalar or (N,).")
    return _RungeKutta(as_pytree(rate), lengths, int(substeps))
