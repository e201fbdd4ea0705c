"""Time against the horizon: the paper's table, and growth far beyond it."""

from collections.abc import Container, Iterable, Iterator
from pathlib import Path

import jax

import clqr_jax as clqr
from clqr_jax.examples import oscillating_masses, random_problem

from . import measure, peers
from .measure import Row

# The paper's own times in ms, for each N: one thread of a Xeon, and the wall time on a Tesla P100.
PAPER_TIMES = {
    32: (0.314, 2.028),
    64: (0.637, 2.326),
    128: (1.241, 2.541),
    256: (2.533, 2.869),
    512: (5.200, 3.348),
    1024: (10.283, 4.245),
    2048: (21.750, 6.082),
    4096: (50.149, 9.803),
    8192: (106.424, 17.274),
    16384: (217.712, 32.349),
}
SIZES = 8, 4, 0, 2
METHODS = "sequential", "parallel"


def paper_table(
    horizons: Iterable[int] = PAPER_TIMES, parallel_at: Container[int] = PAPER_TIMES
) -> Iterator[Row]:
    """Time and largest absolute KKT residual of both methods and both peers, beside the paper's."""
    for N in horizons:
        problem = random_problem(N, *SIZES)
        qp = peers.to_sparse(problem)
        piqp = peers.run_piqp(qp)
        row: Row = {"N": N}

        def fastest() -> float:
            return min(peers.run_piqp(qp, name).seconds for name in peers.BACK_ENDS)

        for method in METHODS:
            if method == "parallel" and N not in parallel_at:
                row |= dict.fromkeys(["parallel ms", "parallel / PIQP", "parallel residual"])
                continue
            solve = measure.solver(method)
            found = solve(problem)
            measure.check_agreement(found, piqp)
            timing = measure.alternate(measure.clock(solve, problem), fastest)
            residual = clqr.kkt_residual(problem, found.x, found.u, found.multipliers).max()
            row |= {f"{method} ms": 1e3 * timing.ours, f"{method} / PIQP": timing.ratio}
            row[f"{method} residual"] = float(residual)
        lu = min(peers.run_sparse_lu(qp).seconds for _ in range(3))
        yield row | {
            "PIQP ms": 1e3 * timing.peer,
            "PIQP residual": piqp.residual,
            "LU ms": 1e3 * lu,
            "the paper's CPU ms": PAPER_TIMES[N][0],
            "the paper's P100 ms": PAPER_TIMES[N][1],
        }


def growth() -> Iterator[Row]:
    """Time and memory at ten times the horizon."""
    long = [random_problem(N, *SIZES) for N in (163840, 16384)]
    bounded = [oscillating_masses(4, N) for N in (10000, 1000)]
    for name, method, problems in [*((m, m, long) for m in METHODS), ("4 masses", "auto", bounded)]:
        compiled = [measure.solver(method).lower(p).compile() for p in problems]  # type: ignore[attr-defined]
        if not all(run(p).ok for run, p in zip(compiled, problems, strict=True)):
            raise RuntimeError(f"{name} failed on a long horizon.")
        longer, shorter = map(measure.clock, compiled, problems)
        timing = measure.alternate(longer, shorter, 1 if method == "parallel" else 3)
        peaks = list(map(measure.peak_bytes, compiled))
        yield {
            "workload": f"{name}, N = {problems[0].horizon}",
            "ms": 1e3 * timing.ours,
            "over a tenth of N": timing.ratio,
            "MB": peaks[0] / 1e6,
            "memory over a tenth of N": peaks[0] / peaks[1],
        }


def draw(rows: list[Row], path: Path | None = None) -> None:
    """Draw the paper's table as time against N, into a file or the current notebook."""
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6.5, 4), layout="constrained")
    horizons = [row["N"] for row in rows]
    for name, style in zip((*METHODS, "PIQP", "LU"), ("o-", "s-", "^--", "v:"), strict=True):
        label = {"PIQP": "PIQP, the faster back end", "LU": "SciPy sparse LU"}.get(name, name)
        points = [(row["N"], row[f"{name} ms"]) for row in rows if row[f"{name} ms"]]
        ax.loglog(*zip(*points, strict=True), style, label=label)
    ax.set(xlabel="horizon N", ylabel="time per solve (ms)")
    ax.set_title(f"n = 8, m = 4, 2 state rows, float64, on {jax.devices()[0].device_kind}")
    ax.set_xticks(horizons, map(str, horizons))
    ax.xaxis.minorticks_off()
    ax.legend()
    if path is not None:
        figure.savefig(path, dpi=110)
