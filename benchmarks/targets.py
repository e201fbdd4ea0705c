"""Problems with equalities: time, compile time and memory, each as a ratio to a peer."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import clqr_jax as clqr
from clqr_jax.examples import random_problem

from . import measure, peers
from .measure import Comparison, Row, against_piqp, alternate, clock, label, row, solver

REFERENCE = (1024, 8, 4, 0, 2)
BATCH, MEMBER = 256, (32, 8, 4, 2, 0)
LOOP, SHORT = 100, (32, 8, 4, 0, 2)
SINGLE = [
    (SHORT, 2.5),
    ((256, 8, 4, 0, 2), 0.7),
    (REFERENCE, 0.5),
    ((16384, 8, 4, 0, 2), 0.6),
    ((100, 12, 4, 1, 1), 1.0),
    ((100, 36, 12, 6, 0), 1.3),
    ((1024, 8, 4, 0, 0), 0.25),
]


def single() -> Iterator[Row]:
    """One problem at a time. An accelerator times both methods on every workload."""
    for sizes, target in SINGLE:
        problem = random_problem(*sizes)
        methods: dict[str, float | None] = {"auto": target}
        if jax.default_backend() != "cpu":
            methods |= {"sequential": None, "parallel": None}
        if sizes == REFERENCE:
            methods["parallel"] = 1.5
        for method, limit in methods.items():
            name = label(sizes) + ("" if method == "auto" else f", {method}")
            yield against_piqp(name, solver(method), (problem,), [problem], limit)


def in_a_loop() -> Iterator[Row]:
    """Short horizons inside one compiled loop, which pays for the call to JAX only once."""
    problems = [random_problem(*SHORT, seed=seed) for seed in range(LOOP)]
    loop = jax.jit(lambda stack: jax.lax.map(solver(), stack))
    name = f"a loop of {LOOP} solves of {label(SHORT)}"
    yield against_piqp(name, loop, (_stacked(problems),), problems, None)


def _stacked(problems: list[clqr.Problem]) -> Any:
    return jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *problems)


def batched() -> Iterator[Row]:
    """`vmap` against a loop over PIQP."""
    problems = [random_problem(*MEMBER, seed=seed) for seed in range(BATCH)]
    stack = _stacked(problems)
    name = f"vmap over {BATCH} %s of {label(MEMBER)}"
    yield against_piqp(name % "problems", jax.jit(jax.vmap(solver())), (stack,), problems, 0.45)
    from_each = jax.jit(jax.vmap(lambda p, x0: solver()(p.replace(x0=x0)), (None, 0)))
    moved = [problems[0].replace(x0=x0) for x0 in stack.x0]
    yield against_piqp(name % "x0", from_each, (problems[0], stack.x0), moved, 0.1)


def overheads() -> Iterator[Row]:
    """Other ways to call the solver, against the plain solve."""
    problem = random_problem(*REFERENCE)
    plain = clock(solver(), problem)
    reuse = jax.jit(lambda p, f: clqr.solve(p, factorization=f, throw=False))
    for name, ours, target in [
        ("solve and gradient", clock(jax.jit(measure.value_and_gradient), problem), 1.4),
        ("outside jit", clock(clqr.solve, problem), None),
        ("with a factorization", clock(reuse, problem, jax.jit(clqr.factor)(problem)), None),
    ]:
        yield row(f"{name} at {label(REFERENCE)}", "our solve", alternate(ours, plain), target)


def compilation() -> Iterator[Row]:
    """Tracing, lowering and compiling from empty caches."""
    problem = random_problem(*REFERENCE)

    def plain() -> float:
        times = [measure.compile_time(peers.plain_riccati, problem) for _ in range(5)]
        return float(np.median(times))

    for method, target in ("sequential", 25), ("parallel", 80):
        result = alternate(lambda: measure.compile_time(solver(method), problem), plain, 1)
        yield row(f"compile {method} at {label(REFERENCE)}", "plain Riccati", result, target, "s")


def memory() -> Iterator[Row]:
    """Peak memory of solve and gradient."""
    problem = random_problem(16384, *REFERENCE[1:])
    peak = measure.peak_bytes(jax.jit(measure.value_and_gradient).lower(problem).compile())
    data = measure.data_bytes(problem)
    result = Comparison(peak, data, peak / data)
    yield row("memory of solve and gradient at N = 16384", "the data", result, 7, "MB")


def rows() -> Iterator[Row]:
    """Measure every target."""
    for group in single, in_a_loop, batched, overheads, memory, compilation:
        yield from group()
