"""How the horizon is walked: the static choices that follow from method, back end and shapes."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from ._cpu import as_one_kernel, fits_one_kernel, member_by_member, on_one_cpu
from ._loops import scan
from ._magnitudes import larger, most
from ._problem import Problem

Method = Literal["auto", "sequential", "parallel"]
T = TypeVar("T")
Test = Callable[[Any], Bool[Array, ""]]

# On an accelerator each stage of a sweep costs kernel launches, and the scans of the parallel
# method launch about as many kernels as a sweep over this many stages.
_LONG_HORIZON = 128


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Plan:
    """The static choices. `Plan(horizon)` vectorises all stagewise work, and is differentiable."""

    horizon: int
    parallel: bool = False
    looped: bool = False  # stagewise work runs as loops, too
    small: bool = False  # and those loops are compiled into single kernels
    usual_rows: int | None = None  # and the sweep has a branch for inheriting at most so many

    @classmethod
    def choose(cls, problem: Problem, method: Method) -> "Plan":
        """Resolve "auto". A horizon of no stages has nothing to run in parallel."""
        if method not in ("auto", "sequential", "parallel"):
            raise ValueError(f"method must be 'auto', 'sequential' or 'parallel', got {method!r}.")
        N, (n, m) = problem.horizon, problem.B.shape[-2:]
        p, s, s_N = (field.shape[-2] for field in (problem.C, problem.E, problem.E_N))
        worthwhile = jax.default_backend() != "cpu" and N >= _LONG_HORIZON
        if N > 0 and (method == "parallel" or method == "auto" and worthwhile):
            return cls(N, parallel=True)
        if not on_one_cpu():
            return cls(N)
        small = fits_one_kernel(n, m, max(p + s, s_N))
        return cls(N, looped=True, small=small, usual_rows=None if small and s else s)

    def map(self, function: Callable[[Any], T], stages: PyTree) -> T:
        """Apply a function to every stage."""
        if self.looped:
            return scan(lambda _, x: (None, function(x)), None, stages, length=self.horizon)[1]
        return jax.vmap(function, axis_size=self.horizon)(stages)

    def sum(self, function: Callable[[Any], T], stages: PyTree, start: T) -> T:
        """Add a function's values at all stages to `start`."""
        return self._reduce(function, stages, start, jnp.add, jnp.sum)

    def max(self, function: Callable[[Any], T], stages: PyTree, start: T) -> T:
        """Return the largest magnitudes among `start` and a function's values, entry by entry."""
        return self._reduce(function, stages, start, larger, most)

    def last(self, test: Test, stages: PyTree, at_end: Bool[Array, ""]) -> Int[Array, ""]:
        """Return the last stage that passes a test, or -1. `at_end` speaks for stage N."""
        return self._highest(jnp.arange(self.horizon + 1) + 1, test, stages, at_end) - 1

    def first(self, test: Test, stages: PyTree, at_end: Bool[Array, ""]) -> Int[Array, ""]:
        """Like `last`, but return the first."""
        rank = self._highest(self.horizon + 1 - jnp.arange(self.horizon + 1), test, stages, at_end)
        return jnp.where(rank > 0, self.horizon + 1 - rank, -1)

    def _highest(self, ranks: Array, test: Test, stages: PyTree, at_end: Array) -> Array:
        ranks = jnp.int32(ranks)
        return self.max(lambda e: e[0] * test(e[1]), (ranks[:-1], stages), ranks[-1] * at_end)

    def _reduce(
        self, function: Callable[[Any], T], stages: PyTree, start: T, join: Any, reduction: Any
    ) -> T:
        def step(total: T, stage: PyTree) -> tuple[T, None]:
            return jax.tree.map(join, total, function(stage)), None

        if self.looped:
            return scan(step, start, stages, length=self.horizon)[0]
        totals = jax.tree.map(lambda a: reduction(a, axis=0), self.map(function, stages))
        return jax.tree.map(join, start, totals)

    def fused(self, function: Callable[..., T]) -> Callable[..., T]:
        """Compile a function of stagewise loops as one kernel, where that is possible."""
        return as_one_kernel(function) if self.small else jax.jit(function)

    def unbatched(self, function: Callable[..., T]) -> Callable[..., T]:
        """Apply `member_by_member` where it is faster."""
        return member_by_member(function) if self.looped else jax.jit(function)
