"""Pruning and mending a plan's weights, and the second search that a narrow miss starts."""

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from small import dense_matrix, slab

import fmoplan
from fmoplan.linalg.operator import DoseOperator
from fmoplan.metrics.dvh import Volumes
from fmoplan.problem.limits import Limit
from fmoplan.solvers.base import Monitor, Stopped
from fmoplan.solvers.columns.mending import mended_weights
from fmoplan.solvers.columns.search import ApertureSearch
from fmoplan.solvers.columns.weights import pruned_weights
from fmoplan.solvers.smooth.demand import Demand


@pytest.mark.parametrize("seed", range(5))
def test_pruning_takes_the_weight_whose_loss_a_new_fit_makes_up_best(seed):
    rng = np.random.default_rng(seed)
    columns, weights = rng.random((30, 7)) * rng.uniform(0.3, 3, 7), rng.uniform(1, 4, 7)
    kept = list(range(7))

    def fit(some):
        return np.linalg.lstsq(columns[:, some], columns @ weights)[:2]

    for count in (6, 5, 4):
        kept.remove(min(kept, key=lambda k: fit([other for other in kept if other != k])[1][0]))
        found = pruned_weights(columns.T @ columns, weights, count)
        assert np.flatnonzero(found).tolist() == kept
        assert_allclose(found[kept], fit(kept)[0], rtol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_mending_meets_the_limits_that_other_weights_close_by_meet(seed):
    rng = np.random.default_rng(seed)
    matrix, basis = rng.random((60, 20)).astype(np.float32), 1.0 * (rng.random((20, 8)) < 0.4)
    witness = rng.uniform(1, 3, 8)
    dose, weights = matrix @ basis @ witness, witness * rng.uniform(0.994, 1.006, 8)
    low, high, mean = np.arange(30), np.arange(20, 45), np.arange(40, 60)
    limits = [
        Limit("", "", "volume", low, Volumes(np.ones(30), 0.0, None), False, np.sort(dose[low])[2] - 0.02, 2),
        Limit("", "", "volume", high, Volumes(np.ones(25), 0.0, None), True, dose[high].max() + 0.02),
        Limit("", "", "eud", mean, Volumes(np.ones(20), 0.0, None), True, dose[mean].mean() + 0.02),
    ]
    weights *= 1.02 if seed % 2 else 0.98

    def worst(weights):
        return max(limit.excess((matrix @ basis @ weights)[limit.rows]) for limit in limits)

    operator, least = DoseOperator.from_blocks([scipy.sparse.csc_array(matrix)]), min(*witness, *weights)
    demands = [Demand(limit, 1.0, dose.max()) for limit in limits]
    mended = mended_weights(operator, demands, scipy.sparse.csr_array(basis), weights, matrix @ basis @ weights, least)
    assert worst(mended) <= 0 < worst(weights)
    assert mended.min() >= least
    assert np.abs(mended - weights).sum() <= 1.001 * np.abs(witness - weights).sum()


CASE = slab(height=4, side=14)
TIGHT = {
    "structures": {
        "Target": {"prescription": 50, "goals": ["D98% >= 50 Gy", "max <= 51.5 Gy"]},
        "Organ": {"goals": ["D20% <= 20 Gy"]},
    },
    "delivery": {"apertures": 7},
}


def test_a_second_search_grows_beyond_the_limit_and_ends_within_it(monkeypatch):
    sizes, prune = [], ApertureSearch._pruned
    monkeypatch.setattr(ApertureSearch, "_pruned", lambda *args: sizes.append(args[2].size) or prune(*args))
    twice = fmoplan.solve(TIGHT, CASE)
    monkeypatch.setattr("fmoplan.solvers.deliverable.stages._NARROW_MISS", 0)
    once = fmoplan.solve(TIGHT, CASE)
    assert len(twice.apertures.weight) <= 7 < max(sizes)
    assert max(row["apertures"] for row in twice.details["by_aperture_count"]) <= 7
    assert_allclose(twice.dose.ravel(), dense_matrix(CASE) @ twice.fluence, rtol=1e-12)
    assert sum(goal.shortfall for goal in twice.goals) < sum(goal.shortfall for goal in once.goals)


def test_a_run_stopped_in_the_second_search_keeps_the_limit(monkeypatch):
    def stop(monitor):
        raise Stopped("time_limit")

    prune = ApertureSearch._pruned
    monkeypatch.setattr(ApertureSearch, "_pruned", lambda *a: monkeypatch.setattr(Monitor, "check", stop) or prune(*a))
    run = fmoplan.solve(TIGHT, CASE)
    assert run.status == "time_limit" and 0 < len(run.apertures.weight) <= 7
