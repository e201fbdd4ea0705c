"""Clocks, memory figures and the description of the machine."""

import importlib.metadata
import importlib.util
import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import clqr_jax as clqr

from .peers import BACK_ENDS, Run, run_piqp, to_sparse

Clock = Callable[[], float]
Row = dict[str, Any]


class Comparison(NamedTuple):
    """Median figures of both sides, and the median of their ratios."""

    ours: float
    peer: float
    ratio: float


def clock(function: Callable[..., Any], *args: Any) -> Clock:
    """Return a function that gives the best of three times of a JAX function."""
    jax.block_until_ready(function(*args))

    def once() -> float:
        start = time.perf_counter()
        jax.block_until_ready(function(*args))
        return time.perf_counter() - start

    return lambda: min(once() for _ in range(3))


def alternate(ours: Clock, peer: Clock, pairs: int = 7) -> Comparison:
    """Run both in turn, so that a slow spell of the machine hits both."""
    times = [(ours(), peer()) for _ in range(pairs)]
    columns = zip(*[(a, b, a / b) for a, b in times], strict=True)
    return Comparison(*map(statistics.median, columns))


def row(workload: str, peer: str, result: Comparison, limit: Any, unit: str = "ms") -> Row:
    """Return one line of a table of ratios."""
    scale = {"ms": 1e3, "s": 1.0, "MB": 1e-6}[unit]
    ours, theirs = (f"{_text(value * scale)} {unit}" for value in result[:2])
    names = "workload", "ours", "peer", "theirs", "ratio", "target"
    return dict(zip(names, (workload, ours, peer, theirs, result.ratio, limit), strict=True))


def against_piqp(
    workload: str,
    function: Callable[..., clqr.Solution],
    args: tuple,
    problems: list[clqr.Problem],
    limit: float | None,
    back_ends: tuple[str, ...] = BACK_ENDS,
) -> Row:
    """Time a function that solves these problems, against the fastest of PIQP's back ends."""
    qps, found = [to_sparse(problem) for problem in problems], function(*args)
    last = jax.tree.map(lambda leaf: leaf[-1], found) if found.status.ndim else found
    trials = {name: [run_piqp(qps[-1], name) for _ in range(3)] for name in back_ends}
    best = min(trials, key=lambda name: min(run.seconds for run in trials[name]))
    check_agreement(last, trials[best][0])
    result = alternate(clock(function, *args), lambda: sum(run_piqp(q, best).seconds for q in qps))
    peer = f"PIQP {best.removeprefix('sparse_')}, {trials[best][0].iterations} iterations"
    return row(workload, peer + ", in a loop" * (len(qps) > 1), result, limit)


def label(sizes: tuple[int, ...]) -> str:
    """Name a workload by N, n, m, mixed rows and state rows."""
    return ", ".join(map(str, sizes))


def value_and_gradient(problem: clqr.Problem) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
    """A loss on the trajectory, and its gradient with respect to Q and R."""

    def loss(Q: jax.Array, R: jax.Array) -> jax.Array:
        solution = clqr.solve(problem.replace(Q=Q, R=R), throw=False)
        return jnp.sum(solution.x**2) + jnp.sum(solution.u**2)

    return jax.value_and_grad(loss, (0, 1))(problem.Q, problem.R)


def compile_time(function: Callable[..., Any], *args: Any) -> float:
    """Time tracing, lowering and compiling with empty caches."""
    jax.clear_caches()
    start = time.perf_counter()
    jax.jit(function).lower(*args).compile()
    return time.perf_counter() - start


def peak_bytes(compiled: Any) -> int:
    """Return what a compiled function needs: arguments, results and temporaries."""
    use = compiled.memory_analysis()
    return use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes


def data_bytes(problem: clqr.Problem) -> int:
    """Return the size of a problem's arrays."""
    return sum(leaf.nbytes for leaf in jax.tree.leaves(problem))


def solver(method: Any = "auto") -> Callable[[clqr.Problem], clqr.Solution]:
    """Return the function that every benchmark times."""
    return jax.jit(lambda problem: clqr.solve(problem, method=method, throw=False))


def agrees(solution: clqr.Solution, run: Run) -> bool:
    """Whether a peer has found the same trajectory."""
    z = np.append(np.hstack([solution.x[:-1], solution.u]), solution.x[-1])
    return bool(solution.ok and np.abs(z - run.z).max() <= 1e-4)


def check_agreement(solution: clqr.Solution, run: Run) -> None:
    """Refuse to report the time of an answer that the peer does not share."""
    if not agrees(solution, run):
        raise RuntimeError(f"clqr_jax and its peer disagree: {solution}")


def _text(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value)
    return f"{value:.1e}" if value < 1e-4 else f"{value:.3g}" if value < 100 else f"{value:.0f}"


def table_lines(rows: Iterable[Row]) -> Iterator[str]:
    """Yield the lines of a Markdown table, each as soon as its row is there."""
    for index, row in enumerate(rows):
        if index == 0:
            yield "| " + " | ".join(row) + " |\n" + "|---" * len(row) + "|"
        yield "| " + " | ".join(map(_text, row.values())) + " |"


def machine() -> dict[str, str]:
    """Return the hardware, and the versions of the solvers that are installed."""
    cpuinfo, processor = Path("/proc/cpuinfo"), platform.processor() or platform.machine()
    if cpuinfo.exists():
        names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line]
        processor = names[0].split(":")[1].strip() if names else processor
    packages = filter(importlib.util.find_spec, ("jax", "piqp", "scipy", "casadi"))
    return {
        "device": jax.devices()[0].device_kind,
        "processor": f"{processor}, {os.cpu_count()} cores",
        "python": platform.python_version(),
        **{name: importlib.metadata.version(name) for name in packages},
    }
