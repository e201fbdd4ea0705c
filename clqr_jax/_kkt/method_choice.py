"""Choosing the sequential or the parallel method, and the `Plan` that runs it."""

import dataclasses
from typing import Literal

import jax
import numpy as np

from .._backend import platforms
from .._backend.dispatch import runs_at_once
from .._backend.plan import Plan
from .._backend.platforms import ACCELERATOR, Variants, is_alone, possible
from .._problem.problem import Problem
from .assembly import Sizes

Method = Literal["auto", "sequential", "parallel"]
Plans = Plan | Variants

# On an accelerator, a sequential sweep launches kernels at every stage. From this horizon on, the
# parallel method launches about as many, or fewer; see `docs/performance.md`.
_LONG_HORIZON = 16

# Outside `jit`, horizons share a compiled program by leaving slots unused. An unused slot costs
# only the time to zero it, which is slight while the stages' matrices fit in a CPU's cache.
_FEWEST_SLOTS = 64
_MOST_ENTRIES = 2**19

# Skipping the padded rows of a domain compiles the elimination twice. That is worthwhile only from
# this many padded rows on, and not with bounds, where most of the time goes to other work.
_WORTH_SKIPPING = 4


def _for_accelerator(problem: Problem, method: Method) -> Plan:
    if jax.default_backend() == "tpu" and problem.A.dtype == np.float64:
        raise TypeError(
            "The problem is float64, which a TPU only emulates, without the bit patterns that "
            "scaling and the check rest on. Pass float32 data, or solve outside jit on the CPU."
        )
    parallel = method == "parallel" or method == "auto" and problem.horizon >= _LONG_HORIZON
    return Plan(problem.horizon + 2, parallel, accelerated=True)


def _for_cpu(problem: Problem, method: Method, looped: bool, may_share: bool) -> Plan:
    sizes = Sizes.of(problem)
    count = sizes.N + 2
    if method == "parallel" or not looped:
        return Plan(count, method == "parallel")
    skips = sizes.bounds is None and sizes.n - sizes.s >= _WORTH_SKIPPING
    usual_rows = sizes.s if skips else None
    slots = max(_FEWEST_SLOTS, 1 << (count - 1).bit_length())
    shares = sizes.bounds is None and slots * sizes.width * sizes.d <= _MOST_ENTRIES
    plan = Plan(count, looped=True, usual_rows=usual_rows)
    if not (may_share and shares and runs_at_once(problem)):
        return plan
    return dataclasses.replace(plan, slots=slots, used=np.int32(count))


def for_equal_stages(plans: Plans) -> Plans:
    """Let a plan's loops over a horizon of known length store equal stages only once."""
    if isinstance(plans, Variants):
        return Variants(*map(for_equal_stages, plans))
    return dataclasses.replace(plans, has_equal_stages=plans.looped and plans.used is None)


def choose_plan(
    problem: Problem, method: Method, looped: bool | None = None, in_any_context: bool = False
) -> Plans:
    """Return the fastest plan for this problem, for each platform that it may run on.

    By default, a CPU runs stagewise work `looped` unless the problem is sharded. With
    `in_any_context`, the plans are the same inside and outside `jit`.
    """
    if method not in ("auto", "sequential", "parallel"):
        raise ValueError(f"method must be 'auto', 'sequential' or 'parallel', got {method!r}.")
    looped = is_alone(problem) if looped is None else looped
    plans = [
        _for_accelerator(problem, method)
        if kind == ACCELERATOR
        else _for_cpu(problem, method, looped, may_share=not in_any_context)
        for kind in (platforms.available() if in_any_context else possible(problem))
    ]
    return plans[0] if len(plans) == 1 else Variants(*plans)
