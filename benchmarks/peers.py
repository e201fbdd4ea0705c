"""The solvers that clqr_jax is compared with, and the sparse form that they need."""

import time
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import piqp
import scipy.sparse as sparse
import scipy.sparse.linalg

import clqr_jax as clqr

BACK_ENDS = "sparse_multistage", "sparse_ldlt"


class SparseQP(NamedTuple):
    """Minimise ½ z'H z + g'z subject to G z = b and bounds on z = (x_0, u_0, x_1, ..., x_N)."""

    H: Any
    g: np.ndarray
    G: Any
    b: np.ndarray
    bounds: dict[str, np.ndarray]


def _block_diagonal(blocks: np.ndarray, last: np.ndarray) -> Any:
    count, rows, columns = blocks.shape
    shape = count * rows, count * columns
    stages = sparse.bsr_matrix((blocks, np.arange(count), np.arange(count + 1)), shape=shape)
    return sparse.block_diag([stages, sparse.coo_matrix(last)], format="csr")


def to_sparse(problem: clqr.Problem) -> SparseQP:
    """Write out a problem with exact rows, and with scalar hard bounds on u and x or none."""
    f = SimpleNamespace(**vars(jax.tree.map(lambda leaf: np.asarray(leaf, float), problem)))
    for names, rank in ("ABQMRCDE", 2), ("cqrde", 1):
        for name in names:
            field = getattr(f, name)
            setattr(f, name, np.broadcast_to(field, (f.horizon, *field.shape[-rank:])))
    (N, n, m), s = f.B.shape, f.E.shape[1]
    H = _block_diagonal(np.block([[f.Q, f.M], [f.M.swapaxes(1, 2), f.R]]), f.Q_N)
    stage = np.block([[f.A, f.B], [f.C, f.D], [f.E, np.zeros((N, s, m))]])
    successor = sparse.kron(
        sparse.eye(N, N + 1, 1), np.eye(*stage.shape[1:]) * (np.arange(n + m) < n)
    )
    successor = sparse.vstack([successor, sparse.coo_matrix((len(f.E_N), successor.shape[1]))])
    G = _block_diagonal(stage, f.E_N) - successor.tocsr()[:, : H.shape[0]]
    G = sparse.vstack([sparse.eye(n, H.shape[0]), G], format="csr")
    b = np.concatenate([f.x0, -np.hstack([f.c, f.d, f.e]).ravel(), -f.e_N])
    # x0 already fixes the state rows of stage 0, and sparse LU needs independent rows.
    keep = np.ones(len(b), bool)
    keep[n + stage.shape[1] - s : n + stage.shape[1]] = False
    G = G[keep].tocsc()
    G.eliminate_zeros()
    H.eliminate_zeros()
    bounds = {}
    for name, side, free in ("x_l", "lower", -np.inf), ("x_u", "upper", np.inf):
        if f.u_bounds is not None:
            one = np.repeat([getattr(f.x_bounds, side), getattr(f.u_bounds, side)], [n, m])
            bounds[name] = np.concatenate([np.full(n, free), np.tile(one, N + 1)[n:-m]])
    return SparseQP(H.tocsc(), np.append(np.hstack([f.q, f.r]), f.q_N), G, b[keep], bounds)


def _residual(qp: SparseQP, z: np.ndarray, y: np.ndarray) -> float:
    return max(np.abs(qp.H @ z + qp.g + qp.G.T @ y).max(), np.abs(qp.G @ z - qp.b).max())


class Run(NamedTuple):
    """A peer's time in seconds, its answer, and its largest KKT residual."""

    seconds: float
    z: np.ndarray
    residual: float
    iterations: int = 0
    objective: float = np.nan  # where the peer reports it


def run_piqp(qp: SparseQP, back_end: str = BACK_ENDS[0]) -> Run:
    """Take the best of three times of `solve()` alone, on a fresh solver with default settings."""
    solver, times = piqp.SparseSolver(), []
    solver.settings.kkt_solver = getattr(piqp.KKTSolver, back_end)
    solver.setup(*qp[:4], **qp.bounds)
    for _ in range(3):
        start = time.perf_counter()
        status = solver.solve()
        times.append(time.perf_counter() - start)
        if status != piqp.PIQP_SOLVED:
            raise RuntimeError(f"PIQP ended with {status}.")
    z, y = np.array(solver.result.x), solver.result.y
    return Run(min(times), z, _residual(qp, z, y), solver.result.info.iter)


def run_sparse_lu(qp: SparseQP) -> Run:
    """Time SciPy's factorization and solve of the assembled KKT matrix."""
    matrix = sparse.bmat([[qp.H, qp.G.T], [qp.G, None]], format="csc")
    start = time.perf_counter()
    answer = scipy.sparse.linalg.splu(matrix).solve(np.concatenate([-qp.g, qp.b]))
    seconds = time.perf_counter() - start
    z, y = np.split(answer, [len(qp.g)])
    return Run(seconds, z, _residual(qp, z, y))


def plain_riccati(problem: clqr.Problem) -> jax.Array:
    """The textbook recursion for the gains of an unconstrained problem."""

    def step(P: jax.Array, stage: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array]:
        A, B, Q, M, R = stage
        cross = M.T + B.T @ P @ A
        K = -jnp.linalg.solve(R + B.T @ P @ B, cross)
        return Q + A.T @ P @ A + cross.T @ K, K

    stages = problem.A, problem.B, problem.Q, problem.M, problem.R
    return jax.lax.scan(step, problem.Q_N, stages, reverse=True)[1]


def plain_controls(problem: clqr.Problem) -> jax.Array:
    """The textbook solution of a time-invariant problem with only A, B, c, Q, R and Q_N."""
    A, B, c, Q, R = problem.A, problem.B, problem.c, problem.Q, problem.R

    def backward(later: tuple, _: None) -> tuple[tuple, tuple]:
        P, p = later
        slope, pulled = P @ c + p, B.T @ P
        root = jax.scipy.linalg.cho_factor(R + pulled @ B)
        law = -jax.scipy.linalg.cho_solve(root, jnp.column_stack([pulled @ A, B.T @ slope]))
        K, closed = law[:, :-1], A + B @ law[:, :-1]
        P = Q + A.T @ P @ closed
        return ((P + P.T) / 2, closed.T @ slope), (K, law[:, -1])

    def forward(x: jax.Array, law: tuple) -> tuple[jax.Array, jax.Array]:
        u = law[0] @ x + law[1]
        return A @ x + B @ u + c, u

    last = problem.Q_N, jnp.zeros_like(c)
    laws = jax.lax.scan(backward, last, length=problem.horizon, reverse=True)[1]
    return jax.lax.scan(forward, jnp.asarray(problem.x0), laws)[1]


def kalman_smoother(problem: clqr.Problem) -> jax.Array:
    """The textbook filter and Rauch-Tung-Striebel smoother. The last state is not measured."""
    A, E, S = problem.A, problem.E, problem.softness
    assert S is not None

    def update_and_predict(prior: tuple, offset: jax.Array) -> tuple[tuple, tuple]:
        x, P = prior
        gain = jnp.linalg.solve(E @ P @ E.T + S.state, E @ P).T
        x, P = x - gain @ (E @ x + offset), P - gain @ E @ P
        predicted = A @ x, A @ P @ A.T + S.dynamics
        return predicted, (x, P, *predicted)

    def smooth(later: jax.Array, stage: tuple) -> tuple[jax.Array, jax.Array]:
        x, P, x_next, P_next = stage
        x = x + P @ (A.T @ jnp.linalg.solve(P_next, later - x_next))
        return x, x

    (last, _), stages = jax.lax.scan(update_and_predict, (problem.x0, S.initial), problem.e)
    return jnp.vstack([jax.lax.scan(smooth, last, stages, reverse=True)[1], last])
