"""The numerical thresholds that several modules share. `docs/accuracy.md` explains them."""

import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, Float

Real = Float[Array, ""]
Tolerance = float | Real

AS_GOOD_AS_INFINITE = 1e15  # A bound this large says nothing about the scale of a problem.


class Precision(NamedTuple):
    """The thresholds that follow from the dtype alone. All are relative."""

    eps: float
    accept: float  # the default `tol`: the largest backward error of an answer
    error: float  # the largest forward error of an answer

    @property
    def last_bits(self) -> float:
        """The rounding error of one number or of a short sum."""
        return 4 * self.eps

    @property
    def rounding(self) -> float:
        """The rounding error that a few dozen operations leave in a sum that should be zero."""
        return 64 * self.eps

    @property
    def dependent(self) -> float:
        """Rows are dependent if they cancel in all but the last eighth of their digits."""
        return self.eps ** (7 / 8)

    @property
    def tie(self) -> float:
        """A value closer than this to its bound may count as on either side of the bound."""
        return self.eps ** (3 / 4)

    @property
    def huge(self) -> float:
        """A trajectory over this many times the size of the data is no evidence for a status."""
        return self.eps ** (-1 / 4)

    @property
    def pivot(self) -> float:
        """The default `rank_tol`: dividing by less would leave under a third of the digits."""
        return self.eps ** (2 / 3)

    @property
    def negligible(self) -> float:
        """The error of a residual in extended precision, which limits iterative refinement."""
        return self.eps**1.5


def precision(dtype: DTypeLike) -> Precision:
    return _precision(np.dtype(dtype))


@functools.cache
def _precision(dtype: np.dtype) -> Precision:
    promised = {"float64": (1e-10, 1e-7), "float32": (1e-4, 2e-3)}
    if (name := dtype.name) not in promised:
        raise TypeError(f"The arrays are {name}; convert them to float32 or float64.")
    return Precision(float(jnp.finfo(dtype).eps), *promised[name])


def read_tolerance(name: str, value: Tolerance | None) -> Tolerance | None:
    if value is None or isinstance(value, jax.core.Tracer):
        return value
    is_number = isinstance(value, numbers.Real | np.ndarray | jax.Array) and np.ndim(value) == 0
    if not is_number or not 0 <= float(value) < 1:
        raise ValueError(f"{name} is relative: it must be a number in [0, 1), got {value!r}.")
    return float(value)


def or_default(name: str, value: Tolerance | None, default: float, dtype: DTypeLike) -> Any:
    """Return the caller's tolerance or the default, as a constant of the working dtype."""
    value = read_tolerance(name, value)
    if isinstance(value, jax.core.Tracer):
        return jax.lax.stop_gradient(value.astype(dtype))
    return np.dtype(dtype).type(default if value is None else value)


class RankTolerances(NamedTuple):
    """The two thresholds of a rank decision. A `rank_tol` given by the caller sets both."""

    pivot: Real  # elimination drops an equality row whose norm is below this
    dependent: Real  # a dropped row is dependent, not weak, if its terms cancel to within this

    @classmethod
    def read(cls, rank_tol: Tolerance | None, dtype: DTypeLike) -> "RankTolerances":
        defaults = precision(dtype).pivot, precision(dtype).dependent
        return cls(*(or_default("rank_tol", rank_tol, value, dtype) for value in defaults))


def acceptance(tol: Tolerance | None, dtype: DTypeLike, bounded: bool = False) -> Real:
    """Return the caller's `tol`, or the default."""
    # With bounds the float32 default is stricter, as bounds often lie at the edge of feasibility.
    accept = precision(dtype).accept
    return or_default("tol", tol, min(accept, 1e-5) if bounded else accept, dtype)


def forward_tolerance(tol: Real) -> Real:
    """Return the largest accepted forward error, which grows with a `tol` above the default."""
    limits = precision(tol.dtype)
    return limits.error * jnp.maximum(tol / limits.accept, 1)
