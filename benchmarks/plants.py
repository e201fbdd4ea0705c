"""The benchmarks' own problems. The nonlinear ones are written once for JAX and for CasADi.

Each of their functions takes the module that has `sin` and `cos`, and returns a list of scalars.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import clqr_jax as clqr
from clqr_jax.examples import GRAVITY, random_problem

Scalars = Callable[[ModuleType, Any, Any, Any], list]  # of x, u and the parameter


class Plant(NamedTuple):
    """Go from `start` to `goal` with the least weighted squares of the controls."""

    rate: Scalars
    parameter: float
    start: np.ndarray
    goal: np.ndarray
    weights: np.ndarray
    u_limit: np.ndarray
    x_limit: np.ndarray
    duration: float
    horizon: int
    inequality: Scalars | None = None

    @property
    def guess(self) -> tuple[np.ndarray, np.ndarray]:
        """A straight line, with no controls."""
        line = np.linspace(self.start, self.goal, self.horizon + 1)
        return line, np.zeros((self.horizon, len(self.weights)))

    def problem(self) -> clqr.NonlinearProblem:
        """State it for `solve`."""

        def on_arrays(function: Scalars) -> Callable:
            return lambda x, u, i, parameter: jnp.array(function(jnp, x, u, parameter))

        return clqr.NonlinearProblem(
            dynamics=clqr.discretize(on_arrays(self.rate), self.duration / self.horizon),
            cost=lambda x, u, i, _: self.weights @ u**2,
            terminal_equality=lambda x, _: x - self.goal,
            inequality=self.inequality and on_arrays(self.inequality),
            x0=self.start, horizon=self.horizon, control_size=len(self.weights),
            u_bounds=(-self.u_limit, self.u_limit), x_bounds=(-self.x_limit, self.x_limit),
            args=jnp.asarray(self.parameter),
        )  # fmt: skip


def _cart_pole(xp: ModuleType, x: Any, u: Any, pole_mass: Any) -> list:
    """A point mass on a rod of 0.6 m, hinged to a cart of 1 kg. Its angle is from below."""
    sin, cos = xp.sin(x[1]), xp.cos(x[1])
    force = u[0] + pole_mass * sin * (GRAVITY * cos + 0.6 * x[3] ** 2)
    acceleration = force / (1 + pole_mass * sin**2)
    return [x[2], x[3], acceleration, (-GRAVITY * sin - acceleration * cos) / 0.6]


def _car(xp: ModuleType, x: Any, u: Any, wheelbase: Any) -> list:
    """The position, heading, speed and steering angle."""
    return [x[3] * xp.cos(x[2]), x[3] * xp.sin(x[2]), x[3] * xp.tan(x[4]) / wheelbase, u[0], u[1]]


def _posts(xp: ModuleType, x: Any, u: Any, _: Any) -> list:
    return [1.2**2 - (x[0] - a) ** 2 - (x[1] - b) ** 2 for a, b in ((6, 0.4), (14, -0.5))]


def _pendulums(xp: ModuleType, x: Any, u: Any, stiffness: Any) -> list:
    """Eight in a row, joined by springs, with motors at every other one."""
    pulls = [0, *(stiffness * xp.sin(x[k + 1] - x[k]) for k in range(7)), 0]
    free = [pulls[k + 1] - pulls[k] - xp.sin(x[k]) for k in range(8)]
    return [x[8 + k] for k in range(8)] + [free[k] + k % 2 * u[k // 2] for k in range(8)]


def _quadrotor(xp: ModuleType, x: Any, u: Any, mass: Any) -> list:
    """The position, quaternion, velocity and body rates. u is each rotor's thrust above hover."""
    (w, a, b, c), (p, q, r) = (x[k] for k in range(3, 7)), (x[k] for k in range(10, 13))
    lift = GRAVITY + (u[0] + u[1] + u[2] + u[3]) / mass
    turn = (
        -a * p - b * q - c * r,
        w * p + b * r - c * q,
        w * q + c * p - a * r,
        w * r + a * q - b * p,
    )
    up = 2 * (a * c + w * b), 2 * (b * c - w * a), 1 - 2 * (a * a + b * b)
    spin = 14 * (u[1] - u[3]) - q * r, 14 * (u[2] - u[0]) + p * r, u[0] - u[1] + u[2] - u[3]
    push = lift * up[0], lift * up[1], lift * up[2] - GRAVITY
    return [x[7], x[8], x[9], *(part / 2 for part in turn), *push, *spin]


def _mast_and_tilt(xp: ModuleType, x: Any, u: Any, _: Any) -> list:
    return [0.6**2 - (x[0] - 2) ** 2 - (x[1] - 0.1) ** 2, 2 * (x[4] ** 2 + x[5] ** 2) - 0.2]


def _plant(rate: Scalars, parameter: float, *vectors: Any, **others: Any) -> Plant:
    start, goal, weights, u_limit, x_limit = (np.array(vector, float) for vector in vectors)
    return Plant(rate, parameter, start, goal, weights, u_limit, x_limit, **others)


_FREE = np.inf
CART_POLE = _plant(
    _cart_pole, 0.25, [0, 0, 0, 0], [0.5, np.pi, 0, 0], [0.05], [9], [0.8, _FREE, _FREE, _FREE],
    duration=2.5, horizon=50,
)  # fmt: skip
PLANTS = {
    "cart-pole, swung up": CART_POLE,
    "car between posts": _plant(
        _car, 2.5, [0, 0, 0, 2, 0], [20, 0, 0, 2, 0], [0.1, 1], [1, 0.6], [_FREE, 3, _FREE, 4, 0.5],
        duration=8, horizon=60, inequality=_posts,
    ),
    "eight pendulums": _plant(
        _pendulums, 2.0, np.r_[np.linspace(0.4, 1.2, 8), np.zeros(8)], np.zeros(16), [0.1] * 4,
        [0.5] * 4, [_FREE] * 16, duration=10, horizon=50,
    ),
}  # fmt: skip

QUADROTOR = _plant(
    _quadrotor, 1.2, np.eye(13)[3], np.eye(13)[3] + 4 * np.eye(13)[0], [0.1] * 4, [2.9] * 4,
    [_FREE] * 13, duration=1, horizon=20, inequality=_mast_and_tilt,
)  # fmt: skip
STATE_WEIGHTS = np.repeat([4, 0, 2, 0.5, 0.05], [3, 1, 3, 3, 3])
TERMINAL_FACTOR, PENALTY = 10, 1e3


def flight() -> clqr.NonlinearProblem:
    """State the quadrotor for MPC: its goal becomes a cost, and its inequalities are soft."""

    def distance(x: Any) -> Any:
        return STATE_WEIGHTS @ (x - QUADROTOR.goal) ** 2

    return QUADROTOR.problem().replace(
        cost=lambda x, u, i, _: distance(x) + QUADROTOR.weights @ u**2,
        terminal_cost=lambda x, _: TERMINAL_FACTOR * distance(x),
        terminal_equality=None, x_bounds=None,
        g_bounds=clqr.Bounds(upper=0.0, linear_penalty=PENALTY),
    )  # fmt: skip


def noisy_system(N: int, n: int = 8, measurements: int = 4) -> clqr.Problem:
    """Return the measurements of a random stable system."""
    normal = np.random.default_rng(0).standard_normal
    kicks, errors = normal((n, n)) / n, normal((measurements,) * 2) / measurements
    return clqr.Problem(
        A=0.95 * np.linalg.qr(normal((n, n)))[0], B=np.zeros((n, 0)), x0=normal(n),
        E=normal((measurements, n)), e=normal((N, measurements)), horizon=N,
        softness=clqr.Softness(
            initial=np.eye(n),
            dynamics=kicks @ kicks.T + 0.01 * np.eye(n),
            state=errors @ errors.T + 0.1 * np.eye(measurements),
        ),
    )  # fmt: skip


def unreachable_state(horizon: int) -> clqr.Problem:
    """Pin the end of a state that no control moves, which restricts the domain of every stage."""
    problem, first = random_problem(horizon, 8, 4, 0, 2), np.eye(1, 8)
    A, B, c = (np.array(field) for field in (problem.A, problem.B, problem.c))
    A[:, 0], B[:, 0], c[:, 0] = first, 0, 0
    return problem.replace(A=A, B=B, c=c, E_N=first, e_N=-problem.x0[:1])  # type: ignore[index]
