"""FATROP and IPOPT, from CasADi, on the multiple-shooting program of a `Plant`."""

import time
from collections.abc import Callable
from typing import Any

import casadi
import numpy as np

from .peers import Run
from .plants import Plant

PEERS = ("fatrop", "ipopt")


def _successor(plant: Plant, x: Any, u: Any) -> Any:
    """Take a step of the classical Runge-Kutta method."""
    dt, slopes = plant.duration / plant.horizon, [0]
    for share in 0, 0.5, 0.5, 1:
        rates = plant.rate(casadi, x + share * dt * slopes[-1], u, plant.parameter)
        slopes.append(casadi.vertcat(*rates))
    return x + dt * (slopes[1] + 2 * slopes[2] + 2 * slopes[3] + slopes[4]) / 6


def runner(plant: Plant, peer: str) -> Callable[[], Run]:
    """Return a function that solves from the plant's guess, with the exact Hessian, to 1e-8."""
    N, n, m = plant.horizon, len(plant.start), len(plant.weights)
    states = [casadi.SX.sym(f"x{i}", n) for i in range(N + 1)]
    controls = [casadi.SX.sym(f"u{i}", m) for i in range(N)]
    cost, unknowns, rows = casadi.SX(0), [], []  # Each row goes with its lower bound.
    for i, (x, u, following) in enumerate(zip(states, controls, states[1:], strict=False)):
        unknowns += [x, u]
        cost += casadi.dot(plant.weights, u**2)
        rows += [(following - _successor(plant, x, u), 0.0)] + [(x - plant.start, 0.0)] * (i == 0)
        if plant.inequality is not None:
            rows.append((casadi.vertcat(*plant.inequality(casadi, x, u, plant.parameter)), -np.inf))
    rows.append((states[-1] - plant.goal, 0.0))
    lower = np.concatenate([np.full(values.numel(), bound) for values, bound in rows])

    options = {"print_time": False, "equality": (lower == 0).tolist()}
    options[peer] = {"tol": 1e-8, "print_level": 0} | ({"sb": "yes"} if peer == "ipopt" else {})
    options |= {"structure_detection": "auto"} if peer == "fatrop" else {}
    z = casadi.vertcat(*unknowns, states[-1])
    program = {"x": z, "f": cost, "g": casadi.vertcat(*(values for values, _ in rows))}
    solver = casadi.nlpsol("solver", peer, program, options)
    limits = np.tile(np.append(plant.x_limit, plant.u_limit), N + 1)[:-m]
    line, no_controls = plant.guess
    guess = np.append(np.hstack([line[:-1], no_controls]), line[-1])

    def run() -> Run:
        start = time.perf_counter()
        found = solver(x0=guess, lbx=-limits, ubx=limits, lbg=lower, ubg=0)
        seconds = time.perf_counter() - start if solver.stats()["success"] else np.inf
        iterations = solver.stats()["iter_count"]
        return Run(seconds, found["x"].full().ravel(), 0, iterations, float(found["f"]))

    return run
