"""Costs that stay valid, and fitting them to demonstrations made by the dense solver."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import reference
from problems import assert_close, make, problem

from clqr_jax import Problem
from clqr_jax.learning import QuadraticCost, fit, imitation_loss

SYSTEM = make(horizon=6, sizes=(3, 2, 0, 0, 1), terminal=1)
SYSTEM |= {name: 0 * SYSTEM[name] for name in ("q", "r", "Q_N", "q_N")}
STARTS = np.random.default_rng(0).standard_normal((12, 3))


def demonstrate(Q, M, R, starts):
    f = SYSTEM | {
        k: np.broadcast_to(v, SYSTEM[k].shape) for k, v in {"Q": Q, "M": M, "R": R}.items()
    }
    return [np.array([reference.solve(f | {"x0": x0})[i] for x0 in starts]) for i in range(2)]


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_parameter_value_gives_a_valid_cost(diagonal, dtype):
    normal = np.random.default_rng(0).standard_normal(
        (40, QuadraticCost.size(3, 2, diagonal=diagonal))
    )
    parameters = (normal * np.repeat([0, 1, 30, 1e4], 10)[:, None]).astype(dtype)
    cost = QuadraticCost(parameters, 3, 2, diagonal=diagonal)
    assert cost.hessian.dtype == dtype
    np.linalg.cholesky(np.asarray(cost.R, float))
    values = np.linalg.eigvalsh(np.asarray(cost.hessian, float))
    assert np.all(values[:, 0] >= -1e-15 * values[:, -1])
    assert np.any(cost.M) != diagonal


def test_start_from_matrices():
    Q, M, R = (make()[name][0] for name in "QMR")
    applied = QuadraticCost.from_matrices(Q, R, M).apply(problem(make()))
    assert_close([applied.Q, applied.M, applied.R], [Q, M, R])
    singular = np.diag([1e4, 0, 1, 0])
    for diagonal in False, True:
        cost = QuadraticCost.from_matrices(singular, np.eye(2), diagonal=diagonal)
        assert_close([cost.Q, cost.R], [singular, np.eye(2)])
    for arguments, message in [
        ((Q, 0 * R), "R must be"),
        ((-Q, R), "semidefinite"),
        ((Q, R, M.T), "M has"),
    ]:
        with pytest.raises(ValueError, match=message):
            QuadraticCost.from_matrices(*arguments)
    with pytest.raises(ValueError, match="diagonal"):
        QuadraticCost.from_matrices(Q, R, diagonal=True)


def test_a_cost_can_come_out_of_a_network():
    network = eqx.nn.Linear(3, QuadraticCost.size(3, 2), key=jax.random.key(0))
    costs = jax.vmap(lambda x0: QuadraticCost(network(x0), 3, 2))(jnp.asarray(STARTS))
    assert costs.Q.shape == (12, 3, 3)
    slope = eqx.filter_grad(lambda net: QuadraticCost(net(jnp.ones(3)), 3, 2).R.sum())(network)
    assert np.any(slope.weight)


@pytest.mark.quick
def test_recovers_a_diagonal_cost_despite_failed_solves(capsys, caplog):
    weights = np.array([4.0, 0.5, 2.0, 1.0, 0.25])
    x, u = demonstrate(np.diag(weights[:3]), 0, np.diag(weights[3:]), STARTS[:8])
    x[2, 0] = np.nan
    start = QuadraticCost.identity(3, 2, diagonal=True)
    with pytest.warns(UserWarning, match="200 of 1600 solves failed"), jax.log_compiles():
        result = fit(start, problem(SYSTEM), x, u, optax.adam(0.05), steps=400, batch_size=4)
    found = np.diag(result.model.hessian)
    np.testing.assert_allclose(found / found[0], weights / weights[0], rtol=0.01)
    assert result.losses[-1] < 1e-4 * result.losses[0]
    assert result.failures.sum() == 200
    assert caplog.text.count("Compiling jit(update)") == 1
    assert "400/400" in capsys.readouterr().err


def test_a_dense_cost_matches_trajectories_from_unseen_starts():
    hidden = [SYSTEM[name][0] for name in "QMR"]
    x, u = demonstrate(*hidden, STARTS[:8])
    start = QuadraticCost.identity(3, 2)
    cost = fit(start, problem(SYSTEM), x, u, optax.adam(0.03), steps=800, progress=False).model
    assert_close(
        demonstrate(cost.Q, cost.M, cost.R, STARTS[8:]), demonstrate(*hidden, STARTS[8:]), 1e-3
    )


def test_a_cost_loads_into_any_other_of_its_shape(tmp_path):
    faint = QuadraticCost.from_matrices(np.eye(3), 1e-12 * np.eye(2))
    eqx.tree_serialise_leaves(tmp_path / "cost.eqx", faint)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "cost.eqx", QuadraticCost.identity(3, 2))
    assert_close(loaded.R, 1e-12 * np.eye(2), 1e-8)
    assert jax.tree.structure(faint) == jax.tree.structure(QuadraticCost.identity(3, 2))


class Weight(eqx.Module):
    """The cost of the one control of `ONE_STEP`, whose minimiser is -x0 / (1 + R), clipped."""

    log_R: jax.Array

    def apply(self, p):
        return p.replace(R=jnp.exp(self.log_R))


ONE_STEP = Problem(A=1, B=1, Q_N=1, x0=0, horizon=1)


def one_step_demonstrations(limit=np.inf):
    x0 = np.array([1.0, -2.0, 6.0])
    u = np.clip(-x0 / 4, -limit, limit)
    return np.stack([x0, x0 + u], 1)[..., None], u[:, None, None]


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        optax.lookahead(optax.adam(0.1), 5, 0.5),
        optax.contrib.sophia(0.02, weight_decay=0),
    ],
    ids=["lbfgs", "lookahead", "sophia"],
)
def test_optimisers_with_needs_of_their_own(optimizer):
    shown = one_step_demonstrations()
    result = fit(Weight(jnp.zeros(())), ONE_STEP, *shown, optimizer, progress=False)
    assert np.exp(result.model.log_R) == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("smoothing", [0, 1e-4])
def test_learning_from_saturated_demonstrations(smoothing):
    bounded, shown = ONE_STEP.replace(u_bounds=(-1, 1)), one_step_demonstrations(limit=1)
    options = {"smoothing": smoothing, "progress": False}
    result = fit(Weight(jnp.zeros(())), bounded, *shown, optax.adam(0.05), **options)
    assert np.exp(result.model.log_R) == pytest.approx(3, rel=0.01)


class Brittle(Weight):
    """From a negative start, the value is finite but its gradient is not."""

    def apply(self, p):
        nothing = jnp.where(p.x0[0] < 0, 0.0, 1.0) * jnp.exp(self.log_R) * p.x0[0] ** 2
        return super().apply(p.replace(q=jnp.sqrt(nothing)))


def test_a_gradient_that_fails_is_counted_and_skipped():
    shown = one_step_demonstrations()
    with pytest.warns(UserWarning, match="500 of 1500"):
        result = fit(Brittle(jnp.zeros(())), ONE_STEP, *shown, optax.adam(0.05), progress=False)
    assert np.exp(result.model.log_R) == pytest.approx(3, rel=0.01)


def test_fit_checks_its_arguments():
    x, u, cost = np.zeros((4, 7, 3)), np.zeros((4, 6, 2)), QuadraticCost.identity(3, 2)
    with pytest.raises(ValueError, match="x has shape"):
        fit(cost, problem(SYSTEM), x[:, 1:], u, optax.sgd(1))
    with pytest.raises(ValueError, match="batch_size"):
        fit(cost, problem(SYSTEM), x, u, optax.sgd(1), batch_size=5)


def test_pairs_of_a_state_and_an_action():
    """The actions of an expert are the first controls of its plans. One record is corrupt."""
    Q, R = np.diag([2.0, 0.5, 1.0]), np.diag([0.3, 1.5])
    actions = demonstrate(Q, np.zeros((3, 2)), R, STARTS)[1][:, 0]
    initial = QuadraticCost.identity(3, 2, diagonal=True)
    own = demonstrate(np.eye(3), np.zeros((3, 2)), np.eye(2), STARTS)[1][:, 0]
    loss, failures = imitation_loss(initial, problem(SYSTEM), STARTS, actions)
    assert (loss, failures) == (pytest.approx(np.mean((own - actions) ** 2)), 0)

    actions[3] = np.nan
    with pytest.warns(UserWarning, match="60 of 720"):
        found = fit(initial, problem(SYSTEM), STARTS, actions, optax.lbfgs(), steps=60).model
    assert_close([found.Q / found.Q[2, 2], found.R / found.Q[2, 2]], [Q, R], 1e-3)
    with pytest.raises(ValueError, match=r"u has shape \(12, 1, 2\)"):
        imitation_loss(initial, problem(SYSTEM), STARTS, actions[:, None])
