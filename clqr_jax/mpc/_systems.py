"""Reading a plant from a tuple, or from a state-space object of python-control or SciPy."""

import numbers
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy

from ._arrays import is_known, read_array
from ._tracker import StateSpace


def _held(system: Any, dt: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the A and B of a continuous plant whose input is held for a time dt."""
    n, m = np.shape(system.B)
    rates = np.pad(np.hstack([system.A, system.B]), ((0, m), (0, 0)))
    A, B = np.split(scipy.linalg.expm(dt * rates)[:n], [n], axis=1)
    return A, B


def _discrete(system: Any, dt: float | None) -> tuple[tuple, float | None]:
    if isinstance(system, tuple | list) and len(system) in (3, 4):
        return (*system, 0)[:4], dt
    if not all(hasattr(system, name) for name in ("A", "B", "C", "D", "dt")):
        raise TypeError(
            "system must be a tuple (A, B, C) or (A, B, C, D), or a state-space object, got "
            f"{type(system).__name__}. Convert a transfer function by control.ss, or by its to_ss."
        )
    if not system.dt:
        if dt is None:
            raise ValueError("dt is required, since system is in continuous time.")
        return (*_held(system, dt), system.C, system.D), dt
    own = dt if system.dt is True else float(system.dt)  # True stands for an unknown step.
    if dt is not None and not np.isclose(dt, own, rtol=1e-9, atol=0):  # type: ignore[arg-type]
        raise ValueError(f"dt is {dt}, but system is in discrete time with a step of {own}.")
    return (system.A, system.B, system.C, system.D), own


def read_system(system: Any, dt: Any) -> tuple[StateSpace, float | None]:
    """Return the plant in discrete time, and its step if that is known."""
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < float(dt) < np.inf):
        raise ValueError(f"dt must be a positive number, got {dt!r}.")
    given, dt = _discrete(system, None if dt is None else float(dt))
    dtype = jnp.result_type(float)
    if all(getattr(matrix, "dtype", None) == np.float32 for matrix in given[:3]):
        dtype = np.dtype(np.float32)
    A, B, C, D = (
        jnp.asarray(read_array(name, own, dtype)) for name, own in zip("ABCD", given, strict=True)
    )
    A, B, C = jnp.atleast_2d(A), B if B.ndim >= 2 else B.reshape(-1, 1), jnp.atleast_2d(C)
    n, p, m = len(A), len(C), B.shape[-1]
    if len(B) != n:
        raise ValueError(f"B has shape {B.shape}, expected a row for each of the {n} states.")
    if not (n and p and m):
        raise ValueError(
            f"system has {n} states, {m} inputs and {p} outputs, but needs one of each."
        )
    if D.ndim == 0 and (p == m == 1 or is_known(given[3]) and not np.any(given[3])):
        D = jnp.broadcast_to(D, (p, m))
    for name, matrix, shape in zip(
        "ABCD", (A, B, C, D), ((n, n), (n, m), (p, n), (p, m)), strict=True
    ):
        read_array(name, matrix, dtype, shape)
        if is_known(matrix) and not np.isfinite(np.asarray(matrix)).all():
            raise ValueError(f"{name} is not finite in discrete time. Check the system and dt.")
    return StateSpace(A, B, C, D), dt
