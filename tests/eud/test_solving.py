"""`two-metric` and `auto` on EUD objectives, against SciPy on the formulas, and the peak-ratio heuristic."""

import functools

import numpy as np
import pytest
import scipy.sparse
from outside import reference_plan
from scipy.optimize import minimize
from scipy.special import expit, logsumexp
from small import dense_matrix, problem_of, slab

import fmoplan
from fmoplan.solvers.base import Monitor
from fmoplan.solvers.olafsson import two_metric
from fmoplan.solvers.olafsson.damping import Damping
from fmoplan.solvers.olafsson.point import Point
from fmoplan.workflows.planning.setup import prepare
from fmoplan.workflows.planning.solve import Controls, solve_setup

# Each structure's (eud0, a, nu), as in the paper's Tables 1 and 4.
MILD = {"Target": [(50, -8, 12), (50, 4.6, 8)], "Organ": [(15, 7.4, 5)], "Body": [(20, 4.6, 6)]}
EXTREME = {"Target": [(50, -80, 170), (50, 75, 165)], "Organ": [(0.5, 2, 28)], "Body": [(1, 15, 25)]}
TABLES = {"mild": MILD, "extreme": EXTREME}
BOTH = pytest.mark.parametrize("algorithm", ["two-metric", "auto"])


def plan_of(table=MILD, algorithm="two-metric", fluence=None, **options):
    def entry(terms):
        return [{"type": "eud_min" if a < 0 else "eud_max", "eud0": e, "a": a, "nu": nu} for e, a, nu in terms]

    structures = {name: {"objectives": entry(terms)} for name, terms in table.items()}
    return {"structures": structures, "fluence": fluence or {}, "algorithm": {"name": algorithm, **options}}


def mixed_plan(**changes):
    plan = plan_of(**changes)
    plan["structures"]["Target"]["objectives"] += [
        {"type": "deviation", "dose": 50, "weight": 0.01},
        {"type": "underdose", "dose": 48, "weight": 0.1},
        {"type": "eud_min", "eud0": 50, "a": 3, "nu": 4},  # its curvature in the dose is negative
    ]
    plan["structures"]["Body"]["objectives"] += [
        {"type": "mean", "weight": 0.02},
        {"type": "overdose", "dose": 30, "weight": 0.01},
    ]
    return plan


@functools.cache
def optimum(table, upper=None):
    case = slab()
    matrix, taken, terms = 1000 * dense_matrix(case), [], []
    for name, listed in TABLES[table].items():
        voxels = np.setdiff1d(case.structure(name).voxels, taken)
        taken = np.union1d(taken, voxels)
        terms += [(matrix[voxels], *term) for term in listed]

    def objective(x):
        value, gradient = 0, 0
        for rows, eud0, a, nu in terms:
            dose = rows @ x + 1e-12
            total = logsumexp(a * np.log(dose))
            excess = np.sign(a) * nu * ((total - np.log(len(dose))) / a - np.log(eud0))
            value += np.logaddexp(0, excess)
            gradient += np.sign(a) * nu * expit(excess) * (np.exp(a * np.log(dose) - total) / dose) @ rows
        return value, gradient

    bounds = [(0, upper and upper / 1000)] * matrix.shape[1]
    return minimize(objective, np.ones(len(bounds)), jac=True, bounds=bounds, options={"ftol": 1e-11}).fun


@pytest.mark.parametrize("hessian", ["implicit", "explicit", "finite-difference", "diagonal"])
@pytest.mark.parametrize("upper", [None, 1500])
def test_every_variant_reaches_the_optimum(hessian, upper):
    run = fmoplan.solve(plan_of(hessian=hessian, fluence={"max": upper}), slab())
    assert run.status == "converged"
    assert run.objective == pytest.approx(optimum("mild", upper), rel=1e-3)
    assert run.fluence.min() == 0
    assert upper in (None, run.fluence.max())
    assert (np.diff([step.objective for step in run.history]) < 0).all()


@BOTH
@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize("scale", [0.01, 1, 100])
def test_the_unit_of_the_matrix_does_not_matter(algorithm, table, scale):
    run = fmoplan.solve(plan_of(TABLES[table], algorithm), slab(scale=scale))
    assert run.status == "converged"
    assert run.objective == pytest.approx(optimum(table), rel=1e-3)


@pytest.mark.parametrize("plan", [plan_of, mixed_plan])
@pytest.mark.parametrize("fluence", [{}, {"ridge": 1e-10, "smoothness": 1e-5, "huber": 50, "max": 1500}])
def test_the_variants_take_the_same_steps(plan, fluence):
    implicit, explicit, differenced = (
        fmoplan.solve(plan(hessian=hessian, fluence=fluence, max_iterations=4), slab())
        for hessian in ("implicit", "explicit", "finite-difference")
    )
    assert implicit.status == "iteration_limit"
    assert implicit.details == explicit.details
    np.testing.assert_allclose(explicit.fluence, implicit.fluence, atol=1e-6 * implicit.fluence.max())
    assert differenced.objective == pytest.approx(implicit.objective, rel=1e-2)


@pytest.mark.parametrize("fluence", [{}, {"smoothness": 1e-5, "max": 1500}])
def test_two_metric_and_auto_agree_on_mixed_terms(fluence):
    one, other = (fmoplan.solve(mixed_plan(algorithm=a, fluence=fluence), slab()) for a in ("two-metric", "auto"))
    assert one.objective == pytest.approx(other.objective, rel=1e-3)


def test_the_published_test_depends_on_the_unit():
    early, late = (fmoplan.solve(plan_of(stop="paper"), slab(scale=scale)).objective for scale in (1, 1e4))
    assert early > 1.1 * optimum("mild")
    assert late < 1.02 * optimum("mild")


def test_slow_progress_from_a_low_start_is_not_taken_for_convergence():
    plan = {"structures": {"Target": {"prescription": 50}}, "fluence": {"smoothness": 0.1, "max": 1500}}
    run = fmoplan.solve(
        plan | {"algorithm": {"name": "two-metric", "hessian": "diagonal", "max_iterations": 60}}, slab()
    )
    assert run.status == "iteration_limit"


@BOTH
def test_voxels_that_no_beam_reaches_leave_the_rest_well_planned(algorithm):
    case = slab()
    matrix, members = dense_matrix(case), {part.name: part.voxels for part in case.structures}
    matrix[[members["Target"][0], members["Organ"][0]]] = 0
    run = fmoplan.solve(plan_of(EXTREME, algorithm), fmoplan.Case.from_matrix(scipy.sparse.csc_array(matrix), members))
    assert run.status == "converged"
    assert run.objective == pytest.approx(optimum("extreme"), rel=0.02)


@pytest.mark.parametrize(
    ("structure", "a", "sign", "factor"),
    [("Organ", 8, "<=", 0.8), ("Organ", 75, "<=", 0.8), ("Target", -10, ">=", 1.1), ("Target", -80, ">=", 1.1),
     ("Target", 5, ">=", 1.1), ("Organ", -2, "<=", 0.8)],
)  # fmt: skip
def test_auto_meets_geud_goals_beside_eud_terms(structure, a, sign, factor):
    plan = mixed_plan(algorithm="auto")
    level = factor * fmoplan.solve(plan, slab()).metric(structure, f"gEUD({a})")
    plan["structures"][structure]["goals"] = [f"gEUD({a}) {sign} {level} Gy"]
    run = fmoplan.solve(plan, slab())
    assert run.goals_met
    assert run.goals[0].value == pytest.approx(level, rel=0.01)


def peak_ratio(run):
    return run.fluence.max() / run.fluence[run.fluence > 0].mean()


@BOTH
@pytest.mark.parametrize("wanted", [1.5, 1.8])
def test_peak_ratio_is_reached_and_its_cost_logged(algorithm, wanted):
    free, run = (fmoplan.solve(plan_of(EXTREME, algorithm, {"peak_ratio": r}), slab()) for r in (None, wanted))
    assert peak_ratio(free) > 1.1 * wanted
    assert peak_ratio(run) == pytest.approx(wanted, rel=0.1)
    assert any(f"from {free.objective:.6g} to {run.objective:.6g}" in note for note in run.notes)


def test_a_generous_peak_ratio_changes_nothing():
    free, run = (fmoplan.solve(plan_of(fluence={"peak_ratio": ratio}), slab()) for ratio in (None, 50))
    np.testing.assert_array_equal(run.fluence, free.fluence)


def test_stopping_while_smoothing_keeps_a_plan_and_says_so():
    seen, free = [], fmoplan.solve(plan_of(), slab())
    controls = Controls(on_step=seen.append, is_interrupted=lambda: len(seen) > free.iterations)
    run = solve_setup(prepare(fmoplan.load_plan(plan_of(fluence={"peak_ratio": 1.2})), slab()), controls)
    assert run.status == "interrupted"
    assert 0 < run.fluence.max() < free.fluence.max()
    assert any(note.startswith("Warning: The peak ratio is still") for note in run.notes)


@BOTH
@pytest.mark.long
def test_tg119(algorithm):
    run = fmoplan.solve(reference_plan("tg119_eud", algorithm=algorithm))
    assert run.objective == pytest.approx(2.46268, rel=1e-3)


def test_the_diagonal_variant_raises_a_negative_curvature_to_chi():
    """(18), where an absolute value would give a far shorter step."""
    objectives = [{"type": "eud_min", "eud0": 500, "a": 10, "nu": 4}]
    case = fmoplan.Case.from_matrix(np.array([[1.0, 0], [0, 0.9], [0.1, 0.1]]), {"Target": [0, 1, 2]})
    problem = problem_of({"structures": {"Target": {"objectives": objectives}}}, case)
    point = Point.at(problem, np.array([100.0, 100.0]))
    diagonal = point.hessian.diagonal()
    step, _, _ = two_metric._direction(point, "diagonal", Damping(problem), Monitor())
    assert diagonal.min() < 0
    assert step == pytest.approx(point.gradient / np.maximum(diagonal, 1e-3 * np.abs(diagonal).mean()))
