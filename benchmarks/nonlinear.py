"""Nonlinear problems: cold solves beside FATROP and IPOPT, a closed loop, a gradient and growth."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp

import clqr_jax as clqr

from . import measure
from .measure import Clock, Comparison, Row, alternate, clock, row
from .nonlinear_peers import PEERS, runner
from .plants import CART_POLE, PLANTS, Plant

_STEPS = 50


def _solve(problem: clqr.NonlinearProblem, guess: Any) -> clqr.Solution:
    return clqr.solve(problem, guess=guess, throw=False)


def _value_and_gradient(problem: clqr.NonlinearProblem, guess: Any) -> Any:
    def loss(parameter: jax.Array) -> jax.Array:
        return jnp.sum(_solve(problem.replace(args=parameter), guess).x ** 2)

    return jax.value_and_grad(loss)(problem.args)


def _given(plant: Plant) -> tuple[clqr.NonlinearProblem, Any]:
    return plant.problem(), jax.device_put(plant.guess)


def _cold(name: str, plant: Plant, given: tuple) -> Row:
    found, peers = jax.jit(_solve)(*given), {peer: runner(plant, peer) for peer in PEERS}
    runs = {
        peer: min((run() for _ in range(3)), key=lambda r: r.seconds) for peer, run in peers.items()
    }
    best = min(runs, key=lambda peer: runs[peer].seconds)
    if not found.ok:
        raise RuntimeError(f"clqr_jax failed on the {name}: {found}")
    result = alternate(
        clock(jax.jit(_solve), *given), lambda: min(peers[best]().seconds for _ in range(3))
    )
    peer = f"{best.upper()}, {runs[best].iterations} iterations"
    if not measure.agrees(found, runs[best]):
        peer += f", ending at {runs[best].objective / found.objective:.2f} times our cost"
    return row(f"{name}, in {found.iterations} iterations", peer, result, 1.0)


def _closed_loop(problem: clqr.NonlinearProblem, guess: Any) -> Row:
    """Swing up by MPC, on a plant that is heavier than the model. The goal becomes a cost."""
    goal = CART_POLE.goal
    mpc = problem.replace(
        cost=lambda x, u, i, _: CART_POLE.weights @ u**2 + 0.1 * jnp.sum((x - goal) ** 2),
        terminal_cost=lambda x, _: 100 * jnp.sum((x - goal) ** 2),
        terminal_equality=None,
    )

    def step(plan: clqr.Solution, _: None) -> tuple[clqr.Solution, tuple]:
        x = mpc.dynamics(plan.x[0], plan.u[0], 0, 1.02 * mpc.args)
        plan = clqr.solve(mpc.replace(x0=x), warm_start=plan.shifted(), throw=False)
        return plan, (plan.ok, plan.iterations)

    loop, cold = jax.jit(lambda plan: jax.lax.scan(step, plan, length=_STEPS)[1]), jax.jit(_solve)
    first = cold(mpc, guess)
    ok, iterations = loop(first)
    if not ok.all():
        raise RuntimeError("A step of the closed loop failed.")
    steps = clock(loop, first)
    result = alternate(lambda: steps() / _STEPS, clock(cold, mpc, guess))
    name = f"a warm step of its closed loop, in {iterations.mean():.1f} iterations"
    return row(name, f"our cold solve, {first.iterations} iterations", result, 0.25)


def _growth(given: tuple) -> Iterator[Row]:
    def measured(*args: Any) -> tuple[Clock, int]:
        solve = jax.jit(_solve).lower(*args).compile()
        whole, iterations = clock(solve, *args), int(solve(*args).iterations)
        return lambda: whole() / iterations, measure.peak_bytes(solve)

    long, of_long = measured(*_given(CART_POLE._replace(horizon=500)))
    short, of_short = measured(*given)
    yield row("an iteration at N = 500", "at N = 50", alternate(long, short), 12)
    memory = Comparison(of_long, of_short, of_long / of_short)
    yield row("memory at N = 500", "at N = 50", memory, 12, "MB")


def rows() -> Iterator[Row]:
    """Measure every target. All but the cold solves are the cart-pole's."""
    problems = {name: _given(plant) for name, plant in PLANTS.items()}
    for name, plant in PLANTS.items():
        yield _cold(name, plant, problems[name])
    given = problems["cart-pole, swung up"]
    yield _closed_loop(*given)
    result = alternate(clock(jax.jit(_value_and_gradient), *given), clock(jax.jit(_solve), *given))
    yield row("solve and gradient", "our solve", result, 1.3)
    yield from _growth(given)
    linear = given[0].linearize(*given[1])
    result = alternate(
        lambda: measure.compile_time(_solve, *given),
        lambda: measure.compile_time(measure.solver(), linear),
        1,
    )
    yield row("compile", "its linearisation", result, 1.5, "s")
