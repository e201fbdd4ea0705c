"""Problems for demos, notebooks and benchmarks."""

from collections.abc import Mapping, Sequence

import numpy as np
import scipy.linalg
import scipy.signal

from . import Problem

GRAVITY = 9.81
WAYPOINTS = {25: (2.0, 0.0, 1.0), 50: (2.0, 2.0, 2.0), 75: (0.0, 2.0, 1.0)}
QUADROTOR_STATES = (
    *("x", "y", "z", "roll", "pitch", "yaw"),
    *("vx", "vy", "vz", "roll rate", "pitch rate", "yaw rate"),
)
QUADROTOR_CONTROLS = ("thrust", "roll torque", "pitch torque", "yaw torque")


def quadrotor(
    waypoints: Mapping[int, Sequence[float]] = WAYPOINTS,
    *,
    horizon: int = 100,
    step: float = 0.08,
    thrust_limit: float | None = None,
) -> Problem:
    """A quadrotor, linearised at hover, that passes exact waypoints and comes to rest at 0.

    `waypoints` maps a stage to a position in metres, and `step` is in seconds. States and controls
    are named in `QUADROTOR_STATES` and `QUADROTOR_CONTROLS`. The controls are per unit of mass or
    inertia, and thrust is measured from hover. `thrust_limit` bounds its magnitude, in m/s².
    """
    rates = np.zeros((16, 16))
    rates[:6, 6:12] = np.eye(6)
    rates[6, 4], rates[7, 3] = GRAVITY, -GRAVITY
    rates[8:12, 12:] = np.eye(4)
    # The matrix is nilpotent, so five terms of its exponential are the exact zero-order hold.
    hold = term = np.eye(16)
    for order in range(1, 5):
        term = term @ rates * step / order
        hold = hold + term

    E, e = np.zeros((horizon, 3, 12)), np.zeros((horizon, 3))
    for stage, position in waypoints.items():
        if not 0 <= stage < horizon:
            raise ValueError(f"waypoints has stage {stage}, expected 0 to {horizon - 1}.")
        E[stage], e[stage] = np.eye(3, 12), -np.asarray(position)
    Q = np.diag(np.repeat([0.1, 2.0, 1.0, 0.2], 3))
    A, B = hold[:12, :12], hold[:12, 12:]
    limits = None if thrust_limit is None else np.array([thrust_limit, *[np.inf] * 3])
    return Problem(
        A=A, B=B, Q=Q, R=0.1, E=E, e=e, E_N=np.eye(12), x0=np.zeros(12), horizon=horizon,
        u_bounds=None if limits is None else (-limits, limits),
    )  # fmt: skip


def random_problem(
    horizon: int, n: int, m: int, mixed_rows: int = 0, state_rows: int = 0, *, seed: int = 0
) -> Problem:
    """A feasible, well-conditioned, time-varying problem in which every field is dense.

    The equality constraints hold along a random trajectory. State rows are drawn from directions
    that the previous control can move, so the conditioning is good if mixed_rows + state_rows <= m.
    """
    normal, N = np.random.default_rng(seed).standard_normal, horizon
    x, u = normal((N + 1, n, 1)) / 2, normal((N, m, 1)) / 2
    A = 0.7 * np.eye(n) + 0.25 * normal((N, n, n)) / n**0.5
    B = np.linalg.qr(normal((N, max(n, m), m)))[0][:, :n]
    root = normal((N + 1, n + m, n + m)) / (n + m) ** 0.5
    cost = root @ root.swapaxes(1, 2) / 2 + np.eye(n + m)

    steered = np.linalg.qr(normal((N, max(m, mixed_rows + state_rows), m)))[0]
    C, D = 0.3 * normal((N, mixed_rows, n)) / n**0.5, steered[:, :mixed_rows]
    moved = steered[:, mixed_rows : mixed_rows + state_rows] @ B.swapaxes(1, 2)
    E = np.roll(moved, 1, axis=0) + 0.2 * normal((N, state_rows, n)) / n**0.5
    return Problem(
        A=A, B=B, c=(x[1:] - A @ x[:-1] - B @ u)[..., 0],
        Q=cost[:, :n, :n], M=cost[:-1, :n, n:], R=cost[:-1, n:, n:],
        q=normal((N + 1, n)) / 2, r=normal((N, m)) / 2,
        C=C, D=D, d=-(C @ x[:-1] + D @ u)[..., 0], E=E, e=-(E @ x[:-1])[..., 0],
        x0=x[0, :, 0],
    )  # fmt: skip


def oscillating_masses(masses: int, horizon: int, *, seed: int = 0) -> Problem:
    """A chain of unit masses and damped springs between two walls, with bounded forces and states.

    Each force acts between two neighbours. The terminal cost is the infinite-horizon LQR cost.
    """
    n, m, step = 2 * masses, masses - 1, 0.5
    rates = np.zeros((n + m, n + m))
    rates[:masses, masses:n] = np.eye(masses)
    springs = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    rates[masses:n, :n] = np.hstack([springs, 0.1 * springs])
    rates[masses:n, n:] = np.eye(masses, m) - np.eye(masses, m, -1)
    hold = scipy.linalg.expm(step * rates)
    A, B, Q, R = hold[:n, :n], hold[:n, n:], 1e3 * np.eye(n), 0.1 * np.eye(m)
    return Problem(
        A=A, B=B, Q=Q, R=R, Q_N=scipy.linalg.solve_discrete_are(A, B, Q, R), horizon=horizon,
        x0=np.random.default_rng(seed).uniform(-1, 1, n), u_bounds=(-0.5, 0.5), x_bounds=(-4, 4),
    )  # fmt: skip


def four_tanks() -> scipy.signal.StateSpace:
    """Johansson's quadruple-tank process, linearised at its minimum-phase operating point.

    Two pumps fill four tanks, and the upper two drain into the lower two. The states are the
    changes of the four levels in cm, the inputs those of the pumps' voltages, and the outputs the
    two lower levels. Time is in seconds. The data are from K. H. Johansson, "The quadruple-tank
    process", IEEE Transactions on Control Systems Technology 8(3), 2000.
    """
    areas, outlets = np.array([28, 32, 28, 32]), np.array([0.071, 0.057, 0.071, 0.057])
    levels, pumps, to_lower = np.array([12.4, 12.7, 1.8, 1.4]), [3.33, 3.35], np.array([0.7, 0.6])
    outflows = np.diag(outlets * np.sqrt(100 * GRAVITY / (2 * levels)))  # Torricelli's law
    inflows = np.vstack([np.diag(to_lower), np.diag(1 - to_lower)[::-1]]) * pumps
    A, B = (np.eye(4, k=2) - np.eye(4)) @ outflows / areas[:, None], inflows / areas[:, None]
    return scipy.signal.StateSpace(A, B, np.eye(2, 4), np.zeros((2, 2)))
