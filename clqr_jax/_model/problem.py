"""The problem as the user states it."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .fields import AXES, ROW_GROUPS, STAGE_AXES, as_array, is_stack, read_fields, shape_of
from .padding import StageSizes, pad_stages


class Problem(eqx.Module):
    """An LQR problem with linear equality constraints at its stages::

        minimise   Σ_i (½ x'Q x + x'M u + ½ u'R u + q'x + r'u)  +  ½ x_N'Q_N x_N + q_N'x_N
        subject to x_0 = x0,   x_{i+1} = A x_i + B u_i + c,
                   C x_i + D u_i + d = 0,   E x_i + e = 0   (i < N),   E_N x_N + e_N = 0

    `A`, `B` and `x0` are required, and an absent field is zero. A stage field is one stage's
    array, used at every stage, or a stack with a leading axis N. `Q`, `q`, `E` and `e` may be
    stacks of N+1, whose last entry becomes the terminal field. `horizon` is N; it may be left
    out if a field other than those four is stacked. A scalar `Q`, `R` or `Q_N` is that multiple
    of the identity, and only their symmetric parts count. Rows may be zero or dependent.
    """

    A: Float[Array, "*N n n"]
    B: Float[Array, "*N n m"]
    c: Float[Array, "*N n"]
    Q: Float[Array, "*N n n"]
    M: Float[Array, "*N n m"]
    R: Float[Array, "*N m m"]
    q: Float[Array, "*N n"]
    r: Float[Array, "*N m"]
    C: Float[Array, "*N p n"]
    D: Float[Array, "*N p m"]
    d: Float[Array, "*N p"]
    E: Float[Array, "*N s n"]
    e: Float[Array, "*N s"]
    Q_N: Float[Array, "n n"]
    q_N: Float[Array, " n"]
    E_N: Float[Array, "s_N n"]
    e_N: Float[Array, " s_N"]
    x0: Float[Array, " n"]
    horizon: int = eqx.field(static=True)
    stage_sizes: StageSizes | None = eqx.field(static=True)

    def __init__(
        self,
        *,
        A: Any,
        B: Any,
        x0: Any,
        horizon: int | None = None,
        c: Any = None,
        Q: Any = None,
        M: Any = None,
        R: Any = None,
        q: Any = None,
        r: Any = None,
        C: Any = None,
        D: Any = None,
        d: Any = None,
        E: Any = None,
        e: Any = None,
        Q_N: Any = None,
        q_N: Any = None,
        E_N: Any = None,
        e_N: Any = None,
        _stage_sizes: StageSizes | None = None,
    ) -> None:
        arguments = locals()
        fields, self.horizon = read_fields({name: arguments[name] for name in AXES}, horizon)
        for name, array in fields.items():
            setattr(self, name, array)
        self.stage_sizes = _stage_sizes

    @classmethod
    def from_stages(
        cls,
        stages: Sequence[Mapping[str, Any]],
        *,
        x0: Any,
        Q_N: Any = None,
        q_N: Any = None,
        E_N: Any = None,
        e_N: Any = None,
    ) -> "Problem":
        """Build a problem from one dict of stage fields for each stage; all sizes may differ.

        Fields and results are padded with zeros to the largest sizes. `Solution.unpad` returns
        arrays of the true sizes.
        """
        ends = {"x0": x0, "Q_N": Q_N, "q_N": q_N, "E_N": E_N, "e_N": e_N}
        fields, sizes = pad_stages(stages, ends)
        return cls(**fields, horizon=len(sizes.m), _stage_sizes=sizes)

    def replace(self, **fields: Any) -> "Problem":
        """Return a copy with other values for some fields or for `horizon`.

        `None` clears a field. A stack of N+1 replaces the terminal field too. Where the number
        of rows changes, the fields of those rows that are zero follow.
        """
        for name in fields:
            if name not in AXES and name != "horizon":
                raise TypeError(f"Problem has no field {name!r}; it has {', '.join(AXES)}.")
        check_single(self)
        horizon = fields.pop("horizon", self.horizon)
        kept = {name: getattr(self, name) for name in AXES if name not in fields}
        given = {name: as_array(name, v).shape for name, v in fields.items() if v is not None}
        cleared = set(fields) - set(given)
        for name, shape in given.items():
            if f"{name}_N" in kept and len(shape) > len(AXES[name]) and shape[0] - 1 == horizon:
                kept[f"{name}_N"] = None
                cleared.add(f"{name}_N")
        for axis, group in ROW_GROUPS.items():
            counts = {given[name][-2:-1] for name in group[:-1] if name in given}
            if cleared.intersection(group[:-1]) or counts - {(_sizes(self)[axis],)}:
                kept |= {name: None for name in group if name in kept and _is_zero(kept[name])}
        if "q_N" in cleared and "q" in given and "Q_N" in kept and _is_zero(kept["Q_N"]):
            kept["Q_N"] = None  # It was left out before, and a `q` of N+1 may now call for it.
        new = Problem(**kept, **fields, horizon=horizon)
        if self.stage_sizes is None:
            return new
        old, now = _sizes(self), _sizes(new)
        if any(old[axis] != now[axis] for axis in ("N", "n", "m")):
            raise ValueError(
                "replace cannot change the horizon, n or m of a problem made by from_stages."
            )
        rows = {axis: (now[axis],) * now["N"] for axis in "ps" if now[axis] != old[axis]}
        sizes = dataclasses.replace(self.stage_sizes, **rows)
        leaves = {name: getattr(new, name) for name in AXES}
        return Problem(**leaves, horizon=horizon, _stage_sizes=sizes)

    def __repr__(self) -> str:
        if not all(hasattr(getattr(self, name), "shape") for name in AXES):
            return f"Problem(horizon={self.horizon})"
        sizes = _sizes(self)
        parts = [f"horizon={self.horizon}", f"n={sizes['n']}", f"m={sizes['m']}"]
        kinds = {"mixed": sizes["p"], "state": sizes["s"], "terminal": sizes["s_N"]}
        rows = " + ".join(f"{count} {kind}" for kind, count in kinds.items() if count)
        parts += [f"rows={rows}" if rows else "unconstrained", str(self.x0.dtype)]
        if self.stage_sizes is not None:
            parts.append("padded")
        if self.x0.ndim > 1:
            parts.append(f"batch={self.x0.shape[:-1]}")
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(self)):
            parts.append("traced")
        return f"Problem({', '.join(parts)})"


def _is_zero(array: Array | None) -> bool:
    if array is None or array.size == 0:
        return True
    return not isinstance(array, jax.core.Tracer) and not np.any(np.asarray(array))


def _sizes(problem: Problem) -> dict[str, int]:
    n, m = problem.B.shape[-2:]
    rows = {axis: getattr(problem, group[0]).shape[-2] for axis, group in ROW_GROUPS.items()}
    return {"N": problem.horizon, "n": n, "next": n, "m": m, **rows}


def check_single(problem: Problem) -> None:
    """Refuse anything but one problem; its leaves may have been stacked or swapped."""
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a clqr_jax.Problem, got {type(problem).__name__}.")
    sizes = _sizes(problem)
    for name in reversed(AXES):
        array, expected = getattr(problem, name), shape_of(name, sizes)
        if name in STAGE_AXES and is_stack(name, array):
            expected = (problem.horizon, *expected)
        if array.shape != expected:
            raise ValueError(
                f"{name} has shape {array.shape}, expected {expected}. If this is a batch of "
                "problems, apply the function with jax.vmap."
            )
