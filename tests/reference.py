"""Independent answers from dense linear algebra in NumPy. Problems here are dicts of stacks."""

import numpy as np
import scipy.linalg


def dense(f):
    """Return H, g, G, b of: minimise ½ w'H w + g'w with G w + b = 0, w = (x_0..x_N, u_0..)."""
    N, n, m = f["B"].shape
    dtype = np.result_type(*f.values())
    pick = np.eye((N + 1) * n + N * m)
    X, U = pick[: (N + 1) * n].reshape(N + 1, n, -1), pick[(N + 1) * n :].reshape(N, m, len(pick))
    H = np.zeros(pick.shape, dtype)
    H[: (N + 1) * n, : (N + 1) * n] = scipy.linalg.block_diag(*f["Q"], f["Q_N"])
    for i in range(N):
        x, u = slice(i * n, (i + 1) * n), slice((N + 1) * n + i * m, (N + 1) * n + (i + 1) * m)
        H[x, u], H[u, u] = 2 * f["M"][i], f["R"][i]
    rows = [
        X[0],
        f["A"] @ X[:-1] + f["B"] @ U - X[1:],
        f["C"] @ X[:-1] + f["D"] @ U,
        f["E"] @ X[:-1],
        f["E_N"] @ X[-1],
    ]
    G = np.vstack([block.reshape(-1, len(pick)) for block in rows])
    b = np.concatenate([-f["x0"], f["c"].ravel(), f["d"].ravel(), f["e"].ravel(), f["e_N"]])
    return (H + H.T) / 2, np.concatenate([f["q"].ravel(), f["q_N"], f["r"].ravel()]), G, b


def unstack(f, w):
    N, n, m = f["B"].shape
    return w[: (N + 1) * n].reshape(N + 1, n), w[(N + 1) * n :].reshape(N, m)


def solve(f):
    """Return x, u and the objective by the null-space method. Rows may be dependent."""
    H, g, G, b = dense(f)
    left, values, right = np.linalg.svd(G)
    rank = np.sum(values > 1e-11 * values[0])
    w = -right[:rank].T @ (left[:, :rank].T @ b / values[:rank])
    free = right[rank:].T
    w = w - free @ np.linalg.solve(free.T @ H @ free, free.T @ (H @ w + g))
    return *unstack(f, w), w @ H @ w / 2 + g @ w


def least_curvature(f):
    """Return the least eigenvalue of the cost on the feasible directions."""
    H, _, G, _ = dense(f)
    free = scipy.linalg.null_space(G)
    return np.linalg.eigvalsh(free.T @ H @ free)[0]


def solve_kkt(f):
    """Return x, u, the objective and the five multipliers. Nonzero rows must be independent."""
    H, g, G, b = dense(f)
    used = np.any(G.real != 0, axis=1)
    K = np.block([[H, G[used].T], [G[used], np.zeros((used.sum(), used.sum()))]])
    z = np.linalg.solve(K, -np.concatenate([g, b[used]]))
    w, y = z[: len(g)], np.zeros(len(b), z.dtype)
    y[used] = z[len(g) :]
    like = [f[name] for name in ("x0", "c", "d", "e", "e_N")]
    parts = np.split(y, np.cumsum([a.size for a in like])[:-1])
    multipliers = [part.reshape(a.shape) for part, a in zip(parts, like, strict=True)]
    return [*unstack(f, w), w @ H @ w / 2 + g @ w, *multipliers]


def derivative(f, direction):
    """Return the derivative of `solve_kkt` along a direction, exact by the complex step."""
    moved = {name: value + 1e-30j * direction.get(name, 0) for name, value in f.items()}
    return [np.imag(part) * 1e30 for part in solve_kkt(moved)]


def kkt_error(f, x, u, multipliers):
    """Return the largest KKT residual, relative to the largest terms of its half."""
    H, g, G, b = dense(f)
    w = np.concatenate([np.ravel(x), np.ravel(u)])
    y = np.concatenate([np.ravel(part) for part in multipliers])
    dual = abs(H @ w + g + G.T @ y).max() / (abs(H) @ abs(w) + abs(g) + abs(G.T) @ abs(y)).max()
    return max(dual, abs(G @ w + b).max() / (abs(G) @ abs(w) + abs(b)).max())
