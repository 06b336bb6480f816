import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from small import slab

from fmoplan.selection import published
from fmoplan.selection.choose import choose_beams
from fmoplan.selection.path import follow_path
from fmoplan.selection.point import SelectionPoint
from fmoplan.selection.published import prox, solve_published
from fmoplan.selection.ranking import ranked
from fmoplan.selection.sketch import sketched
from fmoplan.selection.working_set import solve_exactly, solve_on_beams
from fmoplan.solvers.base import Monitor


@pytest.fixture(scope="module")
def problem(model_of):
    return model_of()


def group_norms(problem, x, prices):
    ends = problem.matrix.offsets
    return sum(price * cp.norm(x[low:high]) for price, low, high in zip(prices, ends, ends[1:], strict=False))


def cvxpy_optimum(problem, sparsity):
    unit = problem.target_dose / problem.weights.mean() / 10
    x = unit * cp.Variable(problem.matrix.shape[1], nonneg=True)
    penalty, matrix = problem.penalty, scipy.sparse.hstack(problem.matrix.blocks).tocsr().astype(np.float64)
    excess = matrix[penalty.rows] @ x - penalty.levels
    total = problem.cost @ x + group_norms(problem, x, problem.prices(sparsity))
    for counts, part in ((penalty.high > 0, cp.pos), (penalty.low < 0, cp.neg)):
        total += penalty.weights[counts] @ cp.square(part(excess[counts]))
    for term in problem.regularisers:
        steps = (x[term.first] - x[term.second]) / term.width
        total += term.ridge * cp.sum_squares(x) + term.smoothness * term.width / 2 * cp.sum(cp.huber(steps, 1))
    return cp.Problem(cp.Minimize(total)).solve(solver=cp.CLARABEL, tol_gap_rel=1e-7, tol_feas=1e-7)


def exact(problem, share):
    iterate = SelectionPoint(problem, 1.0)
    iterate.sparsity = share * iterate.pulls().max()
    solve_exactly(iterate, 1e-7, Monitor())
    return iterate


@settings(max_examples=8)
@given(st.integers(0, 10_000))
def test_prox_agrees_with_cvxpy(problem, seed):
    generator = np.random.default_rng(seed)
    point, radii = generator.normal(size=problem.matrix.shape[1]), generator.uniform(0, 4, problem.beam_count)
    x = cp.Variable(len(point), nonneg=True)
    cp.Problem(cp.Minimize(group_norms(problem, x, radii) + cp.sum_squares(x - point) / 2)).solve(solver=cp.CLARABEL)
    assert prox(problem, point, radii) == pytest.approx(x.value, abs=1e-3)


def test_gradient_agrees_with_finite_differences(problem):
    generator = np.random.default_rng(0)
    x, direction = generator.uniform(0, 2500, (2, problem.matrix.shape[1]))
    above, below = (
        problem.smooth_value(y, problem.matrix.dose(y)) for y in (x + 1e-6 * direction, x - 1e-6 * direction)
    )
    assert problem.gradient(x, problem.matrix.dose(x)) @ direction == pytest.approx((above - below) / 2e-6, rel=1e-6)


@pytest.mark.parametrize(("share", "include"), [(0.3, []), (0.002, []), (0.01, [45])])
def test_optimum_agrees_with_cvxpy(model_of, share, include):
    iterate = exact(model_of(include=include), share)
    assert iterate.value() == pytest.approx(cvxpy_optimum(iterate.problem, iterate.sparsity), rel=1e-5)


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.floats(-3.5, -0.2))
def test_no_idle_beam_could_lower_the_optimum(model_of, seed, exponent):
    iterate = exact(model_of(slab(beams=20, width=7, height=1, side=14, seed=seed)), 10**exponent)
    problem, fluence = iterate.problem, iterate.fluence()
    pulls = problem.pulls(problem.gradient(fluence, iterate.dose())) / iterate.sparsity
    assert fluence.min() >= 0
    assert np.delete(pulls, iterate.active()).max(initial=0) <= 1.001
    assert pulls[iterate.active()] == pytest.approx(1, abs=0.03)


@pytest.mark.long
def test_default_agrees_with_unpruned_fista_which_beats_forward_backward(problem):
    best = exact(problem, 0.02)
    fista, plain, pruned = (SelectionPoint(problem, best.sparsity) for _ in range(3))
    monitor = Monitor()
    solve_published(fista, 1500, monitor, prune=False)
    solve_published(plain, 1000, Monitor(), accelerated=False, prune=False)
    counts = solve_published(pruned, 1000, Monitor()).active
    assert fista.value() == pytest.approx(best.value(), rel=1e-6)
    assert np.array_equal(fista.active(), best.active())
    assert monitor.history[199].objective < plain.value()
    assert pruned.value() == pytest.approx(best.value(), rel=1e-3)
    assert counts[-1] <= len(pruned.beams) < problem.beam_count


def test_no_beam_is_active_above_the_largest_pull(problem):
    assert not len(exact(problem, 1.001).active())
    assert len(exact(problem, 0.99).active())


@pytest.mark.parametrize("wanted", [1, 4, 7])
def test_path_leaves_enough_beams(problem, wanted):
    follow_path(iterate := SelectionPoint(problem, 0.0), wanted, Monitor())
    assert len(iterate.active()) >= wanted


def test_no_single_swap_improves_the_choice(problem, plan_of):
    values = {
        beams: solve_on_beams(SelectionPoint(problem, 0.0).on(np.array(beams)), 1e-3, Monitor())
        for beams in itertools.combinations(range(problem.beam_count), 2)
    }
    choice = choose_beams(problem, plan_of(select=2).candidates, Monitor())
    one_swap_away = [value for beams, value in values.items() if set(beams) & set(choice.beams)]
    assert values[tuple(choice.beams)] <= 1.01 * min(one_swap_away)
    assert choice.details["objective_after_swaps"] <= choice.details["objective_before_swaps"]


@pytest.mark.parametrize(("method", "swaps"), [("working-set", 10), ("fista", 0)])
@pytest.mark.long
def test_choice_is_the_same_in_any_unit_of_the_matrix(model_of, plan_of, method, swaps):
    """Only a power of two leaves the matrix's digits as they are. Opposed beams of this case nearly tie."""
    chosen = plan_of(method=method, select=4, iterations=200, swaps=swaps).candidates
    cases = (slab(beams=24, height=2, side=14, seed=1, scale=scale) for scale in (1e-4, 1e3))
    choices = [choose_beams(model_of(case, select=4), chosen, Monitor()) for case in cases]
    assert len({tuple(choice.beams) for choice in choices}) == 1
    assert choices[0].details["swaps"] >= bool(swaps)


def test_a_sketch_hardly_feels_the_rounding_of_the_matrix(model_of):
    problems = {scale: model_of(slab(beams=8, width=7, height=2, side=14, scale=scale)) for scale in (1, 3e-4)}
    one, other = (
        scale * sketched(SelectionPoint(problem, 0.0).on(np.arange(5)), 8).weights
        for scale, problem in problems.items()
    )
    assert one == pytest.approx(other, abs=1e-5 * one.max())


def test_scores_that_tie_but_for_rounding_rank_in_the_beams_order():
    assert ranked(np.array([1, 5 - 1e-7, 0, 5, np.inf, 4.9]), 1e-4).tolist() == [4, 1, 3, 5, 0, 2]


def test_the_published_methods_run_on_until_the_active_beams_settle(problem, monkeypatch):
    monkeypatch.setattr(published, "_FEWEST_ITERATIONS", 50)
    monkeypatch.setattr(published, "_SETTLED_FOR", 50)
    iterate = SelectionPoint(problem, exact(problem, 0.02).sparsity)
    trace = solve_published(iterate, None, Monitor())
    assert trace.active[-51] != trace.active[-50] == trace.active[-1] == len(iterate.active())
    assert trace.objective[-1] == pytest.approx(iterate.value())


@pytest.mark.parametrize("steps", [0, 5, 60, 600])
def test_a_stopped_selection_still_gives_the_wanted_beams(model_of, plan_of, steps):
    monitor = Monitor(is_interrupted=lambda: len(monitor.history) > steps)
    choice = choose_beams(model_of(include=[90]), plan_of().candidates, monitor)
    assert choice.stopped == "interrupted"
    assert len(set(choice.beams)) == 3
    assert 2 in choice.beams
