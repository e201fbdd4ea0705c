"""What a solve returns."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .problem import Problem
from .status import Status


class Multipliers(NamedTuple):
    """Lagrange multipliers. Each multiplies its constraint as written beside it."""

    initial: Float[Array, " n"]  # α: x_0 - x0
    dynamics: Float[Array, "N n"]  # λ_1 to λ_N: A x_i + B u_i + c - x_{i+1}
    mixed: Float[Array, "N p"]  # μ: C x_i + D u_i + d
    state: Float[Array, "N s"]  # η: E x_i + e
    terminal: Float[Array, " s_N"]  # η_N: E_N x_N + e_N


@dataclasses.dataclass(frozen=True)
class Unpadded:
    """Lists with one array of the true size for each stage. Unpacks as `x, u`."""

    x: list[Float[Array, " n_i"]]
    u: list[Float[Array, " m_i"]]
    multipliers: Multipliers

    def __iter__(self) -> Iterator[list[Array]]:
        return iter((self.x, self.u))

    def __getitem__(self, index: int) -> list[Array]:
        return (self.x, self.u)[index]


class Solution(eqx.Module):
    """A trajectory with its multipliers and the verdict on it.

    Unless `ok`, the trajectory, the objective and the multipliers are zero. `residual` is the
    relative residual of the original KKT equations; `failed_stage` is -1 if there is no
    failure or no one stage is to blame.
    """

    x: Float[Array, "N+1 n"]
    u: Float[Array, "N m"]
    objective: Float[Array, ""]
    multipliers: Multipliers
    status: Int[Array, ""]
    residual: Float[Array, ""]
    failed_stage: Int[Array, ""]

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the status is `SOLVED`."""
        return self.status == Status.SOLVED

    def unpad(self, problem: Problem) -> Unpadded:
        """Cut the padding of `Problem.from_stages` off every stage's results."""
        N, y = problem.horizon, self.multipliers
        expected = (N + 1, problem.x0.shape[-1])
        if self.x.shape[-2:] != expected:
            raise ValueError(f"x has shape {self.x.shape}, but this problem's is {expected}.")
        whole: Sequence[int | None] = (None,) * (N + 1)
        n, m, p, s = whole, whole[1:], whole[1:], whole[1:]
        if problem.stage_sizes is not None:
            n, m, p, s = dataclasses.astuple(problem.stage_sizes)

        def cut(stack: Array, sizes: Sequence[int | None]) -> list[Array]:
            return [stack[..., i, :size] for i, size in enumerate(sizes)]

        parts = y.initial[..., : n[0]], cut(y.dynamics, n[1:]), cut(y.mixed, p), cut(y.state, s)
        return Unpadded(cut(self.x, n), cut(self.u, m), Multipliers(*parts, y.terminal))  # type: ignore[arg-type]

    def __repr__(self) -> str:
        if np.ndim(self.x) < 2 or np.ndim(self.u) < 2:
            return "Solution(...)"
        *batch, N, m = self.u.shape
        parts = [self._verdict(), f"horizon={N}", f"n={self.x.shape[-1]}", f"m={m}"]
        parts += [str(self.x.dtype), *([f"batch={tuple(batch)}"] if batch else [])]
        return f"Solution({', '.join(parts)})"

    def _verdict(self) -> str:
        if not _is_readable(self.status):
            return "status unknown while traced"
        codes = np.asarray(self.status)
        if codes.ndim:
            counts = [(np.sum(codes == status), status.name) for status in Status]
            return " + ".join(f"{count} {name}" for count, name in counts if count) or "empty"
        if status := Status(int(codes)):
            stage = int(self.failed_stage)
            return status.name + (f" at stage {stage}" if stage >= 0 else "")
        if not (_is_readable(self.objective) and _is_readable(self.residual)):
            return "SOLVED, traced"
        return f"SOLVED, objective={float(self.objective):.6g}, residual={float(self.residual):.1e}"


def _is_readable(value: object) -> bool:
    if isinstance(value, jax.Array):
        return not isinstance(value, jax.core.Tracer) and value.is_fully_addressable
    return isinstance(value, np.ndarray | np.generic)
