"""The parallel method, the paper's Algorithm 1: linear work and logarithmic depth."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._backend.blocked_scan import append, prepend, suffixes, sweep
from .._backend.control import Index, iterate, when
from .._backend.dense import orthonormalise
from .._backend.float_bits import largest
from .._backend.products import mul, pad_to
from .._kkt.system import Stage, System
from .._problem.tolerances import RankTolerances, precision
from .elimination import Elimination, eliminate, in_basis
from .riccati import Interval, Minimiser, Pivots, riccati_step
from .suffix_scan import scan_domains

_MOST_SWEEPS = 8  # Together they cost about as much as the scan does on a short horizon.


def _agree(a: Float[Array, "count n n"], b: Float[Array, "count n n"]) -> Bool[Array, ""]:
    """Whether two computations of the same matrices differ by rounding, not in rank or sign."""
    gap, size = jax.vmap(largest)(a - b), jax.vmap(largest)(a)
    return jnp.all(gap <= precision(a.dtype).eps ** 0.25 * jnp.maximum(size, 1))


class _Sweep(NamedTuple):
    """The result of eliminating all stages at once, each against a guess at the next domain."""

    eliminations: Elimination
    H: Float[Array, "slots k n"]  # the domains that this gives
    agrees: Bool[Array, ""]  # whether they are the ones that were guessed
    sweeps: Index  # so far


def _sweep(system: System, tolerances: RankTolerances, H_next: Array, count: Index) -> _Sweep:
    """Eliminate against these domains. `H_next` may leave out rows that are zero in all of them."""
    k, each = len(system.last_domain), jax.vmap(mul)
    own, local = jax.vmap(lambda stage, H: eliminate(stage, H, tolerances, k))(
        system.stages, H_next
    )
    # A stage finds its domain in another basis than the one that its predecessor has used.
    H = prepend(own[0], local.record.H_next[:-1])
    # One more row changes each entry of a large projector only slightly, so compare the ranks too.
    same_ranks = jnp.all(jnp.abs(jnp.sum(H**2 - own**2, (1, 2))) < 0.5)
    agrees = same_ranks & _agree(each(H.mT, H), each(own.mT, own))
    return _Sweep(jax.vmap(in_basis)(local, own, H), own, agrees, count + 1)


def _first_guess(system: System, tolerances: RankTolerances) -> Float[Array, "slots rows n"]:
    """Return each slot's next domain as if that stage inherited no rows."""
    stages, H_last = system.stages, system.last_domain
    rows = min(len(H_last), max(stages.rows.shape[1], system.terminal_rows))

    def domain(own: Array) -> Array:
        return orthonormalise(own, stages.n, tolerances.pivot, stages.m).basis(rows)[:, stages.m :]

    return append(jax.vmap(domain)(stages.rows[1:]), H_last[:rows])


def eliminate_all(
    system: System, tolerances: RankTolerances
) -> tuple[Elimination, Bool[Array, ""]]:
    """Return every stage's elimination, and whether neighbours agree on the domain between them.

    Each sweep looks one stage further ahead, so the domains can only shrink, and they are final
    once a sweep changes none. A few sweeps suffice if the controls can meet each row within a few
    stages. Otherwise the paper's scan finds the domains, which keeps the depth logarithmic.
    """

    def step(was: _Sweep) -> _Sweep:
        H_next = append(was.H[1:], system.last_domain)
        H_next = when(was.sweeps == _MOST_SWEEPS, lambda: scan_domains(system, tolerances), H_next)
        return _sweep(system, tolerances, H_next, was.sweeps)

    first = _sweep(system, tolerances, _first_guess(system, tolerances), jnp.int32(0))
    end = iterate(step, first, lambda now: now.agrees | (now.sweeps > _MOST_SWEEPS))
    return end.eliminations, end.agrees


def _costs_to_go(system: System, eliminations: Elimination) -> Float[Array, "blocks n n"]:
    """Return the cost-to-go Hessian P at the end of every block of stages."""
    n, d = system.stages.n, system.stages.d
    # Start each block from P = Q of the next stage, so that R + B'QB is inverted and R may be
    # singular. That Q is subtracted from the next block's total, so it counts once.
    lent = system.stages.columns[:: system.plan.block, d - n : d, d - n :]
    borrowed = pad_to(lent[1:], len(lent))
    if system.plan.blocks == 1:
        return borrowed

    def extend(later: Interval, entry: tuple[Stage, Elimination]) -> tuple[Interval, None]:
        return later.extend(*entry), None

    start = jax.vmap(Interval.empty)(borrowed)
    totals, _ = sweep(system.plan, extend, start, (system.stages, eliminations), reverse=True)
    stacked = jnp.stack(totals._replace(P=totals.P - lent), axis=1)
    nothing = jnp.stack(Interval.empty(borrowed[-1]))
    beyond = suffixes(lambda a, b: jnp.stack(Interval(*a).compose(Interval(*b))), stacked, nothing)
    return Interval(*jnp.unstack(beyond, axis=1)).P + borrowed


def minimise_all(
    system: System, eliminations: Elimination
) -> tuple[Minimiser, Pivots, Bool[Array, ""]]:
    """Run the Riccati recursion in every block, and tell whether P agrees where blocks meet."""
    entering = _costs_to_go(system, eliminations)
    leaving, (minimisers, pivots) = sweep(
        system.plan, riccati_step, entering, (system.stages, eliminations), reverse=True
    )
    return minimisers, pivots, _agree(leaving[1:], entering[:-1])
