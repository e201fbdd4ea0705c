"""The choice of a plan for a problem."""

from typing import Literal

import jax
import numpy as np

from .._backend.control import runs_at_once
from .._backend.cpu import fits_one_kernel, on_one_cpu
from .._backend.plan import Plan
from .assembly import Sizes
from .problem import Problem

Method = Literal["auto", "sequential", "parallel"]

# On an accelerator each stage of a sweep costs kernel launches, and the scans of the parallel
# method launch about as many kernels as a sweep over this many stages.
_LONG_HORIZON = 128

# Outside `jit`, horizons share a compiled program by leaving slots unused. Those cost only the
# time to clear them, which is slight while the stages' matrices fit in a CPU's cache.
_FEWEST_SLOTS = 64
_MOST_ENTRIES = 2**19

# Skipping the padded rows of a domain compiles the elimination twice. Fewer do not repay that.
_WORTH_SKIPPING = 4


def is_parallel(problem: Problem, method: Method) -> bool:
    """Resolve "auto"."""
    if method not in ("auto", "sequential", "parallel"):
        raise ValueError(f"method must be 'auto', 'sequential' or 'parallel', got {method!r}.")
    worthwhile = jax.default_backend() != "cpu" and problem.horizon >= _LONG_HORIZON
    return method == "parallel" or method == "auto" and worthwhile


def choose_plan(problem: Problem, method: Method) -> Plan:
    """Return the fastest way to walk this problem's stages by this method."""
    sizes = Sizes.of(problem)
    count, parallel = sizes.N + 2, is_parallel(problem, method)
    if parallel or not on_one_cpu():
        return Plan(count, parallel)
    rows = max(sizes.p + sizes.s, sizes.s_N) + (sizes.bounds.width if sizes.bounds else 0)
    small = fits_one_kernel(sizes.n, sizes.m, rows)
    usual_rows = sizes.s if sizes.n - sizes.s >= _WORTH_SKIPPING else None
    slots = max(_FEWEST_SLOTS, 1 << (count - 1).bit_length())
    shares = sizes.bounds is None and slots * sizes.width * sizes.d <= _MOST_ENTRIES
    if shares and runs_at_once(problem):
        return Plan(slots, False, True, small, usual_rows, np.int32(count))  # type: ignore[arg-type]
    return Plan(count, False, True, small, usual_rows)
