"""Kernel launches of the program for an A100: `python -m benchmarks.launches`.

It needs the `cuda12` extra, but no GPU. The compiled program is only read. Which of its branches a
workload takes is found by running the same program on the CPU.
"""

import collections
import re
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

import clqr_jax as clqr
from clqr_jax.examples import oscillating_masses, random_problem

from . import branches, measure
from .plants import CART_POLE, flight, unreachable_state

SIZES = (32, 8, 4, 0, 2), (100, 12, 4, 1, 1), (1024, 8, 4, 0, 2), (16384, 8, 4, 0, 2)

_DEVICE = {
    "cuda_compute_capability": "{ major: 8 }",
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 85 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
}
_BOOKKEEPING = re.compile(
    r"parameter|constant|bitcast|(get-)?tuple(-element)?|opt-barrier|after-all|.*-done"
)
_PARTS = {
    "conditional": ("false_computation", "true_computation", "branch_computations"),
    "while": ("condition", "body"),
    "call": ("to_apply",),
}


class Instruction(NamedTuple):
    """An instruction that launches a kernel, or that runs other computations."""

    text: str
    operation: str
    parts: list[str]  # the branches, false first; a loop's test and body; or the called computation

    @property
    def trips(self) -> int | None:
        """How often the last part runs, if that is known at compile time."""
        known = re.search(r"known_trip_count\D+(\d+)", self.text)
        return 1 if self.operation == "call" else int(known[1]) if known else None


Program = dict[str, list[Instruction]]


class Path(NamedTuple):
    """What one way through a program does."""

    launches: int = 0
    waits: int = 0  # of the host, for a conditional or for the test of a loop of unknown length


def optimised_hlo(function: Callable[..., Any], *args: Any) -> str:
    """Compile a function as a host with an A100 would."""
    target = 'platform_name: "CUDA" dnn_version_info { major: 9 minor: 8 } gpu_device_info { '
    target += " ".join(f"{name}: {value}" for name, value in _DEVICE.items()) + " }"
    gpus = topologies.get_topology_desc("", "cuda", target_config=target, topology="1x1x1").devices
    on_gpu = jax.sharding.NamedSharding(jax.sharding.Mesh(gpus[:1], "gpu"), jax.P())
    abstract = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=on_gpu), args)
    with branches.numbered():
        lowered = jax.jit(function).lower(*abstract)
    return lowered.compile({"xla_gpu_autotune_level": 0}).as_text() or ""


def parse(hlo: str) -> Program:
    """Split a compiled program into its computations, without their bookkeeping."""
    program, name = collections.defaultdict(list), ""
    for line in hlo.splitlines():
        found = re.match(r" .*?[\]})] ([a-z][a-z-]*)\(", line)
        if line.endswith("{") and not line.startswith(" "):
            name = "ENTRY" if line.startswith("ENTRY") else line.split()[0].lstrip("%")
        elif found and not _BOOKKEEPING.fullmatch(found[1]):
            keys = _PARTS.get(found[1], ())
            listed = [text for key in keys for text in re.findall(rf"{key}=(\{{.*?\}}|\S+)", line)]
            parts = re.findall(r"[\w.-]+", " ".join(listed))
            program[name].append(Instruction(line, found[1], parts))
    return program


def longest_path(program: Program, name: str = "ENTRY") -> int:
    """Count the launches by the longest branches, with one trip of each loop of unknown length."""
    total = 0
    for instruction in program[name]:
        inner = [longest_path(program, part) for part in instruction.parts]
        if instruction.trips is not None:
            total += instruction.trips * inner[-1]
        else:
            total += 1 + (sum(inner) if instruction.operation == "while" else max(inner, default=0))
    return total


def path_taken(program: Program, visits: branches.Visits) -> Path:
    """Count the launches of a run with these visits."""
    # The launches of one visit to a part, without the sites inside it, which have their own visits.
    # JAX traces a function once for all its calls, so several instructions may share a site.
    costs: dict[tuple[int, int], int] = collections.defaultdict(int)
    waiting = set()

    def own(name: str) -> int:
        total = 0
        for instruction in program[name]:
            inner, site = list(map(own, instruction.parts)), branches.site_of(instruction.text)
            if instruction.trips is not None or not inner:
                total += (instruction.trips or 0) * inner[-1] if inner else 1
                continue
            if site is None:
                raise RuntimeError(f"This instruction has no site: {instruction.text[-300:]}")
            for part, launches in enumerate(inner):
                waits = part == 0 or instruction.operation == "conditional"
                costs[site, part] = max(costs[site, part], launches + waits)
                waiting.update([(site, part)] * waits)
        return total

    for instruction in program["ENTRY"]:
        site = branches.site_of(instruction.text)
        if instruction.parts and not instruction.trips and not visits[site, 0] + visits[site, 1]:  # type: ignore[index]
            raise RuntimeError(f"Site {site} never ran, so the two traces must differ.")
    launches = own("ENTRY") + sum(visits[key] * cost for key, cost in costs.items())
    return Path(launches, sum(visits[key] for key in waiting))


def _swing_up(guess: tuple[jax.Array, jax.Array]) -> clqr.Solution:
    return clqr.solve(CART_POLE.problem(), guess=guess, throw=False)


def _real_time_step(last: clqr.Solution) -> clqr.Solution:
    return clqr.sqp(flight().replace(x0=last.x[1]), 1, warm_start=last.shifted(), throw=False)


def _workloads() -> Iterator[tuple[str, Callable[..., Any], Callable[[], Any]]]:
    """Yield each workload's name, its function, and a function that makes its argument."""
    solve, small = measure.solver(), random_problem(*SIZES[0])
    for sizes in SIZES:
        yield measure.label(sizes), solve, lambda: random_problem(*sizes)
    yield "the third, if it needs the scan", solve, lambda: unreachable_state(SIZES[2][0])
    yield "the first, with its gradient", measure.value_and_gradient, lambda: small
    batch = jax.tree.map(lambda leaf: np.stack([leaf] * 256), small)
    yield "the first, vmap over 256", jax.vmap(solve), lambda: batch
    yield "4 masses, N = 100, with bounds", solve, lambda: oscillating_masses(4, 100)
    yield "the nonlinear cart-pole", _swing_up, lambda: CART_POLE.guess
    yield "the quadrotor's real-time step", _real_time_step, lambda: clqr.sqp(flight(), 1)


def rows(only: Sequence[str] = ()) -> Iterator[measure.Row]:
    """Count for single solves, a gradient, a batch, a problem with bounds and nonlinear ones."""
    for name, function, argument in _workloads():
        if only and not any(word in name for word in only):
            continue
        given, start = argument(), time.process_time()
        program = parse(optimised_hlo(function, given))
        seconds = time.process_time() - start
        taken = path_taken(program, branches.run(function, given))
        yield {
            "workload": name,
            "launches": taken.launches,
            "waits of the host": taken.waits,
            "launches by the longest branches": longest_path(program),
            "s to compile": seconds,
        }


def main() -> None:
    """Print the table, or its rows whose names hold a word from the command line."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    for line in measure.table_lines(rows(sys.argv[1:])):
        print(line, flush=True)


if __name__ == "__main__":
    main()
