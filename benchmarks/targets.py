"""The speed targets: time, compile time and memory, each as a ratio to a peer."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import clqr_jax as clqr
from clqr_jax.examples import random_problem

from . import measure, peers
from .measure import Comparison, Row, alternate, clock, solver

REFERENCE = (1024, 8, 4, 0, 2)
BATCH, MEMBER = 256, (32, 8, 4, 2, 0)
SINGLE = [
    ((32, 8, 4, 0, 2), 2.0),
    (REFERENCE, 1.0),
    ((16384, 8, 4, 0, 2), 0.8),
    ((1024, 8, 4, 0, 0), 0.6),
    ((100, 12, 4, 1, 1), 1.5),
    ((100, 36, 12, 6, 0), 2.0),
]


def _row(workload: str, peer: str, result: Comparison, target: Any, unit: str = "ms") -> Row:
    scale = {"ms": 1e3, "s": 1.0, "MB": 1e-6}[unit]
    return {
        "workload": workload,
        "ours": result.ours * scale,
        "peer": peer,
        "theirs": result.peer * scale,
        "unit": unit,
        "ratio": result.ratio,
        "at most": target,
    }


def _label(sizes: tuple[int, ...]) -> str:
    return ", ".join(map(str, sizes))


def single() -> Iterator[Row]:
    """One problem at a time. An accelerator times both methods on every workload."""
    for sizes, target in SINGLE:
        problem = random_problem(*sizes)
        qp = peers.to_sparse(problem)
        methods: dict[str, float | None] = {"auto": target}
        if jax.default_backend() != "cpu":
            methods |= {"sequential": None, "parallel": None}
        if sizes == REFERENCE:
            methods["parallel"] = 6.0
        for method, limit in methods.items():
            solve = solver(method)
            measure.check_agreement(solve(problem), peers.run_piqp(qp))
            label = _label(sizes) + ("" if method == "auto" else f", {method}")
            ours = clock(solve, problem)
            yield _row(label, "PIQP", alternate(ours, lambda: peers.run_piqp(qp).seconds), limit)
            if method == "auto":
                lu = alternate(ours, lambda: peers.run_sparse_lu(qp).seconds, 1.0, 3)
                yield _row(label, "sparse LU", lu, None)


def batched() -> Iterator[Row]:
    """`vmap` against a loop over PIQP."""

    def compare(label: str, solve: Any, args: tuple, problems: list, target: float) -> Row:
        qps = [peers.to_sparse(problem) for problem in problems]
        last = jax.tree.map(lambda leaf: leaf[-1], solve(*args))
        measure.check_agreement(last, peers.run_piqp(qps[-1]))
        result = alternate(
            clock(solve, *args), lambda: sum(peers.run_piqp(qp).seconds for qp in qps)
        )
        return _row(f"vmap over {BATCH} {label} of {_label(MEMBER)}", "PIQP loop", result, target)

    problems = [random_problem(*MEMBER, seed=seed) for seed in range(BATCH)]
    stack = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *problems)
    yield compare("problems", jax.jit(jax.vmap(solver())), (stack,), problems, 0.7)
    from_each = jax.jit(jax.vmap(lambda p, x0: solver()(p.replace(x0=x0)), (None, 0)))
    moved = [problems[0].replace(x0=x0) for x0 in stack.x0]
    yield compare("x0", from_each, (problems[0], stack.x0), moved, 0.1)


def value_and_gradient(problem: clqr.Problem) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """A loss on the trajectory, and its gradient with respect to Q and R."""

    def loss(Q: jax.Array, R: jax.Array) -> jax.Array:
        solution = clqr.solve(problem.replace(Q=Q, R=R), throw=False)
        return jnp.sum(solution.x**2) + jnp.sum(solution.u**2)

    return jax.value_and_grad(loss, (0, 1))(problem.Q, problem.R)


def overheads() -> Iterator[Row]:
    """Other ways to call the solver, against the plain solve."""
    problem = random_problem(*REFERENCE)
    plain = clock(solver(), problem)
    reuse = jax.jit(lambda p, f: clqr.solve(p, factorization=f, throw=False))
    for label, ours, target in [
        ("value_and_grad for Q and R", clock(jax.jit(value_and_gradient), problem), 1.6),
        ("throw=True under jit", clock(jax.jit(clqr.solve), problem), None),
        ("outside jit, default options", clock(clqr.solve, problem), None),
        ("with a factorization", clock(reuse, problem, clqr.factor(problem)), None),
    ]:
        yield _row(f"{label} at {_label(REFERENCE)}", "our solve", alternate(ours, plain), target)


def compilation() -> Iterator[Row]:
    """Tracing, lowering and compiling from empty caches."""
    problem = random_problem(*REFERENCE)

    def plain() -> float:
        return float(
            np.median([measure.compile_time(peers.plain_riccati, problem) for _ in range(5)])
        )

    for method, target in ("sequential", 25), ("parallel", 80):
        result = alternate(lambda: measure.compile_time(solver(method), problem), plain, 0, 3)
        yield _row(f"compile {method} at {_label(REFERENCE)}", "plain Riccati", result, target, "s")


def memory() -> Iterator[Row]:
    """Peak memory of solve and gradient."""
    problem = random_problem(16384, *REFERENCE[1:])
    peak = measure.peak_bytes(jax.jit(value_and_gradient).lower(problem).compile())
    data = measure.data_bytes(problem)
    result = Comparison(peak, data, peak / data)
    yield _row("memory of solve and gradient at N = 16384", "the data", result, 8, "MB")


def rows() -> Iterator[Row]:
    """Measure every target."""
    for group in single, batched, overheads, memory, compilation:
        yield from group()
