"""A batch on all cores, under `shard_map`: `python -m benchmarks.cores`.

JAX fixes its number of CPU devices when it starts, so this is a program of its own.
"""

import os
from collections.abc import Iterator

import jax
import numpy as np

from clqr_jax.examples import oscillating_masses, random_problem

from . import measure
from .measure import Row, alternate, clock, row

BATCH = 256


def rows() -> Iterator[Row]:
    """Time all devices against one of them."""
    mesh, split = jax.make_mesh((jax.device_count(),), ("batch",)), jax.P("batch")
    solve_all = jax.vmap(measure.solver())
    shared_out = jax.shard_map(solve_all, mesh=mesh, in_specs=split, out_specs=split)
    count = BATCH - BATCH % mesh.size
    for name, problems in {
        "32, 8, 4, 2, 0": [random_problem(32, 8, 4, 2, 0, seed=seed) for seed in range(count)],
        "4 masses, N = 15": [oscillating_masses(4, 15, seed=seed) for seed in range(count)],
    }.items():
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)
        on_all = clock(jax.jit(shared_out), jax.device_put(stack, jax.NamedSharding(mesh, split)))
        timing = alternate(on_all, clock(jax.jit(solve_all), jax.device_put(stack)))
        yield row(f"{count} problems of {name}, on {mesh.size} devices", "one device", timing, 0.65)


def main() -> None:
    """Print the table."""
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_num_cpu_devices", os.cpu_count())
    jax.config.update("jax_enable_x64", True)
    for line in measure.table_lines(rows()):
        print(line, flush=True)


if __name__ == "__main__":
    main()
