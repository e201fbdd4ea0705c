"""Find how often a program for an accelerator takes each branch and loop, by running it on the CPU.

Every `lax.cond` and `lax.while_loop` gets a numbered scope while the program is traced. The numbers
are the same in every trace, and the scopes survive in the compiled program.
"""

import collections
import contextlib
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import jax
from jax import lax

from clqr_jax._backend import platforms

# How often each part of each site has run: the two branches of a conditional, false first, or the
# test and the body of a loop.
Visits = collections.Counter[tuple[int, int]]


@contextlib.contextmanager
def as_accelerator() -> Iterator[None]:
    """Trace the program for an accelerator, whatever the device. No trace is kept across this."""
    jax.clear_caches()
    try:
        with mock.patch.object(platforms, "available", lambda: (platforms.ACCELERATOR,)):
            yield
    finally:
        jax.clear_caches()


def site_of(instruction: str) -> int | None:
    """Return the number of a conditional or a loop in a compiled program, if it has one."""
    found = re.search(r'op_name="[^"]*site(\d+)\)*/(cond|while)"', instruction)
    return int(found[1]) if found else None


@contextlib.contextmanager
def numbered(visits: Visits | None = None) -> Iterator[None]:
    """Trace the accelerator's program with numbered sites. If run, it counts into `visits`."""
    numbers, cond, while_loop = itertools.count(), lax.cond, lax.while_loop

    def counted(function: Callable[..., Any], site: int, part: int) -> Callable[..., Any]:
        def call(*args: Any) -> Any:
            if visits is not None:
                jax.debug.callback(lambda: visits.update([(site, part)]))
            return function(*args)

        return call

    def numbered_cond(flag: Any, if_true: Callable, if_false: Callable, *args: Any) -> Any:
        with jax.named_scope(f"site{(site := next(numbers))}"):
            return cond(flag, counted(if_true, site, 1), counted(if_false, site, 0), *args)

    def numbered_loop(test: Callable, body: Callable, start: Any) -> Any:
        with jax.named_scope(f"site{(site := next(numbers))}"):
            return while_loop(counted(test, site, 0), counted(body, site, 1), start)

    with as_accelerator(), mock.patch.multiple(lax, cond=numbered_cond, while_loop=numbered_loop):
        yield


def run(function: Callable[..., Any], *args: Any) -> Visits:
    """Run the accelerator's program on the CPU, and count its visits."""
    visits: Visits = collections.Counter()
    with numbered(visits):
        lowered = jax.jit(function).lower(*args)
    jax.block_until_ready(lowered.compile({"xla_backend_optimization_level": 0})(*args))
    jax.effects_barrier()
    return visits
