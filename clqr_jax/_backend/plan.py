"""`Plan`: how to run work over the stages (vectorised, in loops or by parallel scans)."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PyTree, Shaped

from .control import Flag, Index, blank, count_up, member_by_member, scan, when
from .dispatch import is_traced
from .float_bits import larger, most
from .long_loops import Access, access_for, directly
from .products import entry, pad_to
from .sharding import vary_together

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Shifted:
    """A view of a stack, for `Plan.scan` or `Plan.map`: stage t gets entry t + `by`, uncopied.

    Where there is no such entry, the stage gets an arbitrary value, which it must not use.
    """

    stack: Array
    by: int


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Repeated:
    """A stack whose inner entries are all equal, stored as (k first, one inner, k last).

    A looped `Plan` accepts it like any stack. Other code must call `Plan.written_out` first, unless
    it only slices every entry.
    """

    distinct: Shaped[Array, "2k+1 ..."]

    @property
    def shape(self) -> tuple[int | None, ...]:
        return None, *self.distinct.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.distinct.dtype

    def __getitem__(self, index: tuple) -> "Repeated":
        assert np.index_exp[index][0] is Ellipsis, "Call plan.written_out before indexing stages."
        return Repeated(self.distinct[index])


def _is_repeated(node: Any) -> bool:
    return isinstance(node, Repeated)


class _StageNumber:
    """A placeholder among the stacks passed to a `Plan`: stage t gets the number t."""


INDEX = _StageNumber()


def static_field(default: Any = dataclasses.MISSING) -> Any:
    """Declare a static field of a registered dataclass: part of the structure, not a leaf."""
    return dataclasses.field(default=default, metadata={"static": True})


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Plan:
    """`Plan(slots)` vectorises all stagewise work over stacks of that length."""

    slots: int = static_field()
    parallel: bool = static_field(False)  # recursions run at logarithmic depth
    looped: bool = static_field(False)  # stagewise work runs as loops instead of `vmap`
    usual_rows: int | None = static_field(None)  # see `skipping_padding`
    # The number of slots in use, if it is passed as data so that one compiled program serves many
    # horizons. Loops leave zeros in the other slots.
    used: Index | np.int32 | None = None
    accelerated: bool = static_field(False)  # for an accelerator, where launches dominate the time
    # Whether the stacks of matrices differ only in their first and last stages.
    has_equal_stages: bool = static_field(False)

    @property
    def block(self) -> int:
        """The number of stages in a block of a parallel recursion, see `blocked_scan`."""
        # A sequential sweep does less work than an associative scan, which launches fewer kernels.
        return 2 if self.accelerated else 16

    @property
    def blocks(self) -> int:
        return -(-self.slots // self.block)

    @property
    def count(self) -> Any:
        """The number of slots in use."""
        return self.slots if self.used is None else self.used

    @property
    def in_use(self) -> Bool[Array, "slots 1"]:
        return lax.iota(np.int32, self.slots)[:, None] < self.count

    def scan(
        self,
        step: Callable[[T, Any], tuple[T, Any]],
        start: T,
        stages: PyTree,
        reverse: bool = False,
    ) -> tuple[T, Any]:
        if not self.looped:
            return scan(step, start, self._stacked(stages), reverse=reverse)
        return self.scan_head(step, start, stages, reverse, self.count, None)

    def scan_head(
        self,
        step: Callable[[T, Any], tuple[T, Any]],
        start: T,
        stages: PyTree,
        reverse: bool,
        count: Index,
        outputs: PyTree,
    ) -> tuple[T, Any]:
        """Scan the first `count` slots in a loop. The others keep their `outputs`, or are zero."""
        unshifted = [getattr(leaf, "stack", leaf) for leaf in jax.tree.leaves(stages)]
        # A `Shifted` stack may be `Repeated`, so there are leaves to take again.
        stacks = [stack for stack in jax.tree.leaves(unshifted) if stack is not INDEX]

        @jax.jit(inline=True)
        def at_stage(carry: T, t: Array) -> tuple[T, Any]:
            return step(carry, self._entries(stages, t, access_for(stacks)))

        start = vary_together(start, stacks)
        types = at_stage.eval_shape(start, np.int32(0))
        if outputs is None:
            outputs = jax.tree.map(lambda a: lax.full((self.slots, *a.shape), 0, a.dtype), types[1])
        # The reads could not take the outputs into account, whose sizes are only known now.
        access = access_for(stacks + jax.tree.leaves(outputs))

        def body(index: Array, state: tuple[T, Any]) -> tuple[T, Any]:
            t = count - 1 - index if reverse else index
            carry, out = at_stage(state[0], t)
            return carry, jax.tree.map(lambda a, stack: _put(stack, a, t, access), out, state[1])

        return count_up(count, body, vary_together((start, outputs), stacks, types))

    def scan_until_steady(
        self, step: Callable[[Array, Any], tuple[Array, Any]], start: Array, stages: PyTree
    ) -> Any:
        """Return the outputs of a backward `scan`, and skip the steps that would repeat the last.

        That is possible if all stacks are `Repeated`: once an inner stage leaves the carry as it
        was, so do the other inner stages, and their outputs are copies.
        """
        stacks = jax.tree.leaves(stages, is_leaf=_is_repeated)
        if not all(map(_is_repeated, stacks)):
            return self.scan(step, start, stages, True)[1]
        ends, step = max(len(stack.distinct) for stack in stacks) // 2, jax.jit(step, inline=True)

        def skipping(was: tuple[tuple, Flag], at: tuple[Index, Any]) -> tuple[tuple, Any]:
            ((carry, _), is_steady), (t, stage) = was, at
            is_inner = (t >= ends) & (t < self.count - ends)
            now = when(~(is_steady & is_inner), lambda: step(carry, stage), was[0])
            return (now, is_inner & jnp.all(now[0] == carry)), now[1]

        first = self._entries(stages, jnp.int32(0), directly)
        before = (start, blank(lambda: step(start, first)[1])), jnp.array(False)
        return self.scan(skipping, before, (INDEX, stages), True)[1]

    def map(self, function: Callable[[Any], T], stages: PyTree) -> T:
        return self.map_and_sum(lambda stage: (function(stage), ()), stages, ())[0]

    def map_and_sum(
        self, function: Callable[[Any], tuple[Any, T]], stages: PyTree, start: T
    ) -> tuple[Any, T]:
        """Stack a function's first results, and add its second ones to `start`."""

        def step(total: T, stage: PyTree) -> tuple[T, Any]:
            out, part = function(stage)
            return jax.tree.map(jnp.add, total, part), out

        if self.looped:
            return self.scan(step, start, stages)[::-1]
        out, parts = jax.vmap(function, axis_size=self.slots)(self._stacked(stages))
        return out, jax.tree.map(lambda a, b: a + jnp.sum(b, axis=0), start, parts)

    def maxima(self, function: Callable[[Any], T], stages: PyTree, like: T) -> T:
        """Return the largest magnitude over the stages, for each entry of a function's results."""

        def step(so_far: T, stage: PyTree) -> tuple[T, None]:
            return jax.tree.map(larger, so_far, function(stage)), None

        if self.looped:
            return self.scan(step, jax.tree.map(jnp.zeros_like, like), stages)[0]
        return jax.tree.map(lambda stack: most(stack, 0), self.map(function, stages))

    def written_out(self, tree: T) -> T:
        def whole(node: Any) -> Any:
            return self.map(lambda own: own, node) if _is_repeated(node) else node

        return jax.tree.map(whole, tree, is_leaf=_is_repeated)

    def _entries(self, stages: PyTree, t: Index, access: Access) -> PyTree:
        return jax.tree.map(lambda s: self._at(s, t, access), stages, is_leaf=_is_repeated)

    def _at(self, stack: Any, t: Index, access: Access) -> Array:
        if stack is INDEX:
            return t
        if isinstance(stack, Shifted):
            return self._at(stack.stack, t + stack.by, access)
        if isinstance(stack, Repeated):
            from_end = t - self.count + len(stack.distinct)
            inner = len(stack.distinct) // 2
            return entry(
                stack.distinct, jnp.where(from_end > inner, from_end, jnp.minimum(t, inner))
            )
        return access(stack, t, lambda: entry(stack if len(stack) else pad_to(stack, 1), t))

    def _stacked(self, stages: PyTree) -> PyTree:
        def whole(leaf: Any) -> Array:
            if leaf is INDEX:
                return lax.iota(np.int32, self.slots)
            if not isinstance(leaf, Shifted):
                return leaf
            stack, rest = leaf.stack, [(0, 0, 0)] * (leaf.stack.ndim - 1)
            ends = -leaf.by, self.slots - len(stack) + leaf.by, 0
            return lax.pad(stack, stack.dtype.type(0), [ends, *rest])

        return jax.tree.map(whole, stages)

    def skipping_padding(self, function: Callable[[Array], T], rows: Array) -> T:
        """Call a function on zero-padded rows, or on the first `usual_rows` if the rest is zero.

        The function's results, and their shapes, must not depend on the padding.
        """
        few = self.usual_rows
        if few is None or few >= len(rows):
            return function(rows)
        return lax.cond(
            jnp.any(rows[few] != 0),
            lambda: vary_together(function(rows), rows),
            lambda: vary_together(function(rows[:few]), rows),
        )

    def call(self, function: Callable[..., T], *args: PyTree) -> T:
        """Call a function. If `looped`, a `vmap` over its first argument (the matrices) loops."""
        if not is_traced(args):
            return function(*args)
        return (member_by_member(function) if self.looped else function)(*vary_together(args))


def _put(stack: Array, value: Array, t: Index, access: Access) -> Array:
    def write() -> Array:
        return lax.dynamic_update_index_in_dim(stack, value, t, 0, allow_negative_indices=False)

    return access(stack, t, write)
