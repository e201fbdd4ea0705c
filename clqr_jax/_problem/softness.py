"""The public `Softness`, which turns equality constraints into quadratic penalties."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .fields import as_array, times_identity, to_device

# The kinds of equality row, and the name of the size that counts each kind.
KINDS = {"initial": "n", "dynamics": "n", "mixed": "p", "state": "s", "terminal": "s_N"}
STAGE_KINDS = ("dynamics", "mixed", "state")


class Softness(eqx.Module):
    """A positive semidefinite matrix S for each kind of equality constraint that is soft.

    A soft constraint's residual is S times its multiplier, instead of zero. That is the penalty
    `residual' S⁻¹ residual / 2`, so S is the covariance of the residual. The constraint stays exact
    along the null space of S. A scalar is that multiple of the identity, and `dynamics`, `mixed`
    and `state` may be stacks of N. Only the symmetric part of S counts.
    """

    initial: Float[Array, "n n"] | None
    dynamics: Float[Array, "*N n n"] | None
    mixed: Float[Array, "*N p p"] | None
    state: Float[Array, "*N s s"] | None
    terminal: Float[Array, "s_N s_N"] | None

    def __init__(
        self,
        initial: Any = None,
        dynamics: Any = None,
        mixed: Any = None,
        state: Any = None,
        terminal: Any = None,
    ) -> None:
        for kind, S in zip(KINDS, (initial, dynamics, mixed, state, terminal), strict=True):
            listed = isinstance(S, list | tuple)
            setattr(self, kind, as_array(f"softness.{kind}", S) if listed else S)

    @property
    def given(self) -> dict[str, Array]:
        """The matrix S of each kind of constraint that has one."""
        return {kind: S for kind in KINDS if (S := getattr(self, kind)) is not None}


def as_matrices(S: Float[Array, "..."], rows: int) -> Float[Array, "*N rows rows"]:
    """Write out a softness that is given as a scalar, or as a scalar for each stage."""
    return S if S.shape[-1:] == (rows,) else jnp.asarray(times_identity(S, rows))


def check_softness(softness: Softness, sizes: Mapping[str, int]) -> None:
    for kind, S in softness.given.items():
        square = (sizes[KINDS[kind]],) * 2
        allowed = [(), square]
        if kind in STAGE_KINDS:
            allowed += dict.fromkeys([(sizes["N"], *square), (sizes["N"], 1, 1)])
        if np.shape(S) not in allowed:
            raise ValueError(
                f"softness.{kind} has shape {np.shape(S)}, expected a scalar or "
                f"{' or '.join(map(str, allowed[1:]))}: the problem has {square[0]} such rows."
            )


def read_softness(
    softness: Any, sizes: Mapping[str, int], dtype: np.dtype, free_start: bool
) -> Softness | None:
    if softness is not None and not isinstance(softness, Softness):
        raise TypeError(f"softness must be a clqr_jax.Softness, got {type(softness).__name__}.")
    if softness is None or not softness.given:
        return None
    if free_start and softness.initial is not None:
        raise ValueError("softness.initial needs an x0 to be the mean of; a free start has none.")
    arrays = {kind: as_array(f"softness.{kind}", S) for kind, S in softness.given.items()}
    check_softness(Softness(**arrays), sizes)
    return Softness(**{kind: to_device(S, dtype) for kind, S in arrays.items()})
