"""Keeping a CPU's loop over many small stages in one compiled kernel.

From JAX 0.12.2 on, XLA splits a loop into kernels for several threads if two independent operations
in it each touch a large array, even to read one entry. Small stages then take twice as long. XLA
does not count what is inside a conditional, so each such access gets one, with two equal branches.
"""

from collections.abc import Callable, Sequence

import jax
from jax import lax
from jaxtyping import Array

from .control import Index, max_over_members

# Takes a stack, the index of an entry, and the function that reads or writes that entry.
Access = Callable[[Array, Index, Callable[[], Array]], Array]

_SPLITS_LOOPS = jax.__version_info__ >= (0, 12, 2)
_LARGE_STACK = 2**18  # bytes. XLA counts an operation whose arrays add up to this.
_LARGE_ENTRY = 2**13  # bytes. Beyond this, a stage has enough work to gain from the threads.


def _bytes(stack: Array) -> int:
    return stack.size * stack.dtype.itemsize


def directly(stack: Array, t: Index, work: Callable[[], Array]) -> Array:
    return work()


def _in_a_conditional(stack: Array, t: Index, work: Callable[[], Array]) -> Array:
    may_count = 4 * _bytes(stack) >= _LARGE_STACK  # One operation may read several stacks.
    # Any flag will do that XLA cannot foresee, and that a whole batch shares.
    return lax.cond(max_over_members(t == 0), work, work) if may_count else work()


def access_for(stacks: Sequence[Array]) -> Access:
    """Return the way in which a loop over these stacks should read and write its entries."""
    # The conditionals can cost a quarter of the time, so a loop that stays whole gets none.
    would_split = _SPLITS_LOOPS and any(_bytes(stack) >= _LARGE_STACK for stack in stacks)
    has_small_stages = all(_bytes(stack) <= _LARGE_ENTRY * len(stack) for stack in stacks)
    return _in_a_conditional if would_split and has_small_stages else directly
