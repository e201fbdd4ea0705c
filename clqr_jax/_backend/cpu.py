"""Tuning for XLA's CPU compiler. Nothing here changes a result."""

from typing import TypeVar

from jax import lax

from .platforms import by_platform, has_nothing_but_one_cpu

T = TypeVar("T")

LONGEST_REDUCTION = 32  # XLA cuts a longer one into three passes, and fuses none of them.


def is_awkward_to_reduce(length: int) -> bool:
    """Whether to halve an axis first. XLA would reduce it in three passes that it cannot fuse."""
    return LONGEST_REDUCTION < length <= 4 * LONGEST_REDUCTION and has_nothing_but_one_cpu()


def stored(tree: T) -> T:
    """Have values computed once. XLA would find them anew in each kernel that uses them."""
    return by_platform(lambda: lax.optimization_barrier(tree), lambda: tree)
