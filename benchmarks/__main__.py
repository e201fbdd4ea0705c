"""Print the benchmark tables, and write them as JSON with a figure of time against N."""

import argparse
import contextlib
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import jax

from . import (
    answers,
    bounds,
    branches,
    controllers,
    estimation,
    horizons,
    loops,
    measure,
    nonlinear,
    real_time,
    stationary,
    targets,
)

TABLES = {
    "targets": targets.rows,
    "loops": loops.rows,
    "bounds": bounds.rows,
    "estimation": estimation.rows,
    "stationary": stationary.rows,
    "nonlinear": nonlinear.rows,
    "real_time": real_time.rows,
    "controllers": controllers.rows,
    "paper": horizons.paper_table,
    "growth": horizons.growth,
}


def _show(name: str, table: Iterator[measure.Row], machine: dict[str, str], output: Path) -> None:
    print(f"\n## {name}\n", flush=True)
    shown, kept = itertools.tee(table)
    for line in measure.table_lines(shown):
        print(line, flush=True)
    rows = list(kept)
    text = json.dumps({"machine": machine, "rows": rows}, indent=1)
    (output / f"{name}.json").write_text(text + "\n")
    if name == "paper":
        horizons.draw(rows, output / "time_against_horizon.png")


def main() -> None:
    """Run the tables named on the command line, or all. On an accelerator, check answers first."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"any of: {', '.join(TABLES)}")
    parser.add_argument("--output", type=Path, default=Path("benchmarks/results"))
    parser.add_argument(
        "--stand-in", action="store_true", help="let the CPU run the program for an accelerator"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"unknown tables: {', '.join(sorted(unknown))}")

    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    machine = measure.machine()
    print(", ".join(f"{name}: {value}" for name, value in machine.items()))
    arguments.output.mkdir(parents=True, exist_ok=True)
    if arguments.stand_in or jax.default_backend() != "cpu":
        _show("answers", answers.rows(arguments.stand_in), machine, arguments.output)
    with branches.as_accelerator() if arguments.stand_in else contextlib.nullcontext():
        for name in arguments.tables or TABLES:
            _show(name, TABLES[name](), machine, arguments.output)


if __name__ == "__main__":
    main()
