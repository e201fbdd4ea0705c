"""Oscillating masses with bounds on forces and states, against PIQP and qpax."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

from clqr_jax.examples import oscillating_masses

from . import measure, peers
from .measure import Row, against_piqp, alternate, clock, row, solver

MULTISTAGE = peers.BACK_ENDS[:1]


def _against_qpax(horizon: int) -> Row:
    import qpax

    problem = oscillating_masses(4, horizon)
    qp = peers.to_sparse(problem)
    limits = np.concatenate([qp.bounds["x_u"], -qp.bounds["x_l"]])
    unit, finite = np.eye(len(qp.g)), np.isfinite(limits)
    dense = qp.H.toarray(), qp.g, qp.G.toarray(), qp.b, np.vstack([unit, -unit])[finite]
    theirs, arrays = jax.jit(qpax.solve_qp), [*map(jnp.asarray, (*dense, limits[finite]))]
    z, *_, iterations = theirs(*arrays)
    measure.check_agreement(solver()(problem), peers.Run(0, np.asarray(z), 0))
    result = alternate(clock(solver(), problem), clock(theirs, *arrays), 3)
    return row(f"4 masses, N = {horizon}", f"qpax, {iterations} iterations", result, None)


def rows() -> Iterator[Row]:
    """Time single solves, a batch, a gradient, a warm start and compilation."""
    solve = solver()
    for masses, limit in (10, 1.3), (4, 0.9):
        problem = oscillating_masses(masses, 100)
        name = f"{masses} masses, N = 100, in {solve(problem).iterations} iterations"
        yield against_piqp(name, solve, (problem,), [problem], limit, MULTISTAGE)

    short = [oscillating_masses(4, 15, seed=seed) for seed in range(256)]
    from_each = jax.jit(jax.vmap(lambda p, x0: solve(p.replace(x0=x0)), (None, 0)))
    arguments = short[0], jnp.stack([p.x0 for p in short])  # type: ignore[misc]
    name = "vmap over 256 starts, 4 masses, N = 15"
    yield against_piqp(name, from_each, arguments, short, 0.7, MULTISTAGE)
    yield _against_qpax(15)  # It is dense, and takes seconds at N = 100.

    both = clock(jax.jit(measure.value_and_gradient), problem)
    yield row("solve and gradient", "our solve", alternate(both, clock(solve, problem)), 1.3)
    free = problem.replace(u_bounds=None, x_bounds=None)
    result = alternate(
        lambda: measure.compile_time(solver(), problem),
        lambda: measure.compile_time(solver(), free),
        1,
    )
    yield row("compile", "ours without bounds", result, 2, "s")
