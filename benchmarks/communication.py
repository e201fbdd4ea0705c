"""What one horizon split over 4 devices communicates: `python -m benchmarks.communication`."""

import collections
import math
import re

import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import clqr_jax as clqr
from clqr_jax.examples import random_problem

from . import measure

N = 1024
_COLLECTIVE = r"= (.*?) (all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\("


def main() -> None:
    """Count the collectives in the compiled program without the rescue."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    mesh = Mesh(jax.devices(), "stages")

    def place(leaf: jax.Array) -> jax.Array:
        spec = PartitionSpec("stages") if len(leaf) == N else PartitionSpec()
        return jax.device_put(leaf, NamedSharding(mesh, spec))

    problem = jax.tree.map(place, random_problem(N, 8, 4, 0, 2))
    solve = jax.jit(lambda p: clqr.solve(p, "parallel", throw=False, rescue=False))
    compiled = solve.lower(problem).compile()
    print(compiled(problem), f"data: {measure.data_bytes(problem) // 8} numbers", sep="\n")
    sizes = collections.defaultdict(list)
    for line in (compiled.as_text() or "").splitlines():
        if match := re.search(_COLLECTIVE, line):
            shapes = re.findall(r"\[([\d,]*)\]", match[1])
            size = sum(math.prod(int(k) for k in shape.split(",") if k) for shape in shapes)
            sizes[match[2]].append(size)
    for kind, found in sorted(sizes.items()):
        print(f"{kind:20}{len(found):4} sites, {sum(found):8} numbers, largest {max(found)}")


if __name__ == "__main__":
    main()
