"""The rules that end a nonlinear search, and that accept a point, without a solve."""

import jax.numpy as jnp
import pytest

from clqr_jax import Status
from clqr_jax._nonlinear.finish import Errors, has_converged
from clqr_jax._nonlinear.path import CONVERGED, LEAST_VIOLATION, LIMIT, STALLED
from clqr_jax._nonlinear.search import Facts, Schedule, judge

SCHEDULE = {"has_guess": False, "level": 0, "restarts": 0, "restart_due": False}
FACTS = {
    "ending": CONVERGED, "is_saddle": False, "is_minimiser": False, "local": Status.INACCURATE,
    "at_limit": False,
}  # fmt: skip
SADDLE = {"local": Status.NOT_CONVEX}


def record(kind, defaults, changes):
    values = {name: changes.get(name, value) for name, value in defaults.items()}
    return kind(
        **{k: jnp.array(v, bool if type(v) is bool else "int32") for k, v in values.items()}
    )


@pytest.mark.parametrize(
    ("given", "status"),
    [
        ({"is_minimiser": True, "at_limit": True}, Status.SOLVED),
        ({"ending": LIMIT, "at_limit": True}, Status.ITERATION_LIMIT),
        ({"ending": LEAST_VIOLATION}, Status.LOCALLY_INFEASIBLE),
        ({"ending": LEAST_VIOLATION, "is_saddle": True, "at_limit": True}, Status.ITERATION_LIMIT),
        ({"level": 1, "restarts": 3} | SADDLE, Status.NOT_CONVEX),
        ({"level": 3, "local": Status.SINGULAR}, Status.SINGULAR),
        ({"level": 3, "local": Status.INFEASIBLE}, Status.INACCURATE),
        ({"level": 1, "ending": STALLED}, Status.INACCURATE),
    ],
)
def test_what_ends_the_search(given, status):
    _, found, done = judge(record(Schedule, SCHEDULE, given), record(Facts, FACTS, given))
    assert done and found == status


@pytest.mark.parametrize(
    ("given", "level", "restarts"),
    [
        ({"has_guess": True} | SADDLE, 0, 0),
        (SADDLE, 1, 0),
        ({"level": 1, "local": Status.SINGULAR}, 2, 0),
        ({"level": 1} | SADDLE, 0, 1),
        ({"ending": STALLED}, 0, 1),
        ({"ending": LEAST_VIOLATION, "is_saddle": True}, 0, 1),
    ],
)
def test_how_it_goes_on(given, level, restarts):
    now, _, done = judge(record(Schedule, SCHEDULE, given), record(Facts, FACTS, given))
    assert not done and not now.has_guess
    assert (now.level, now.restarts, now.restart_due) == (level, restarts, restarts > 0)


@pytest.mark.parametrize(
    ("residual", "correction", "before", "pivot", "accepted"),
    [
        (1e-12, 1e-12, 1e-6, 1, True),
        (1e-12, 1e-16, 0, 1, True),
        (1e-8, 1e-12, 1e-6, 1, False),
        (1e-12, 1e-8, 1e-4, 1, False),
        (1e-12, 1e-11, 2e-11, 1, False),  # Halving is the way to an inflection.
        (1e-12, 1e-11, 1e-6, 1e-11, False),  # So is curvature that vanishes with the correction.
    ],
)
def test_which_points_are_accepted(residual, correction, before, pivot, accepted):
    def errors(correction):
        return Errors(*map(jnp.array, (residual, residual, float(correction), False, 0.0)))

    found = has_converged(
        errors(correction), errors(before), jnp.array(pivot * 1.0), jnp.array(1e-10)
    )
    assert found == accepted
