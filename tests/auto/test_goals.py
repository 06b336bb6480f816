import itertools

import numpy as np
import pytest
import scipy.optimize
from outside import reference_plan
from small import dense_matrix, seeds, slab

import fmoplan
from fmoplan import Case

CASE = slab(height=2, side=14)


def solve(case=CASE, method="auto", **structures):
    plan = {name: {"goals": goals} for name, goals in structures.items()}
    plan["Target"]["prescription"] = 50
    return fmoplan.solve({"structures": plan, "algorithm": {"method": method}}, case)


def met(run):
    return [verdict.met for verdict in run.goals]


def at(priority, goal):
    return {"goal": goal, "priority": priority}


@pytest.mark.parametrize("method", ["newton", "first-order"])
@pytest.mark.parametrize("seed", seeds(8, quick=4))
def test_goals_that_some_plan_meets_are_met(seed, method):
    """The goals are the metrics of a random plan, with 1.5% to spare."""
    rng, case = np.random.default_rng(seed), slab(beams=4 + seed % 3, height=2, side=14, seed=seed)
    sparing = [{"type": "overdose", "dose": rng.uniform(0, 15), "weight": rng.uniform(0.02, 0.3)}]
    body = [{"type": "overdose", "dose": 35}]
    structures = {"Target": {"prescription": 50}, "Organ": {"objectives": sparing}, "Body": {"objectives": body}}
    witness = fmoplan.solve({"structures": structures}, case)

    def goal(structure, metric, upper):
        level = witness.metric(structure, metric) * (1.015 if upper else 0.985)
        return at(int(rng.integers(1, 4)), f"{metric} {'<=' if upper else '>='} {level:.3f} Gy")

    run = solve(
        case,
        method,
        Target=[goal("Target", "D95%", False), goal("Target", "D5%", True), goal("Target", "gEUD(-10)", False)],
        Organ=[goal("Organ", f"D{rng.integers(5, 40)}%", True), goal("Organ", "mean", True)],
        Body=[goal("Body", "max", True), goal("Body", "D3cc", True)],
    )
    assert run.goals_met, run.goals
    assert run.status == "converged"


def test_the_exempt_voxels_are_nearly_the_best_of_all_choices():
    rng = np.random.default_rng(4)
    matrix = rng.random((14, 6)) * np.r_[np.ones(8), np.full(6, 0.7)][:, None]
    case = Case.from_matrix(matrix.astype(np.float32), {"T": np.arange(8), "O": np.arange(8, 14)})

    def best_with(held):
        limit = scipy.optimize.LinearConstraint(matrix[list(held)], ub=30)
        deviation = lambda x: np.mean((matrix[:8] @ x - 50) ** 2)  # noqa: E731
        return scipy.optimize.minimize(deviation, np.ones(6), bounds=[(0, None)] * 6, constraints=limit).fun

    best = min(best_with(held) for held in itertools.combinations(range(8, 14), 4))
    target = {"objectives": [{"type": "deviation", "dose": 50}]}
    run = fmoplan.solve({"structures": {"T": target, "O": {"goals": ["V30Gy <= 34%"]}}}, case)
    assert run.goals_met
    assert best * 0.999 <= run.objective <= best * 1.05


@pytest.mark.parametrize("method", ["newton", "first-order"])
def test_priority_decides_a_conflict_either_way(method):
    coverage, sparing = "min >= 48 Gy", "max <= 2 Gy"
    assert met(solve(CASE, method, Target=[at(1, coverage)], Organ=[at(2, sparing)])) == [True, False]
    assert met(solve(CASE, method, Target=[at(2, coverage)], Organ=[at(1, sparing)])) == [False, True]


def test_a_missed_goal_is_not_made_worse_by_later_ones():
    first = {"Target": [at(1, "min >= 48 Gy")], "Organ": [at(2, "max <= 2 Gy")]}
    alone, followed = solve(**first), solve(**first, Body=[at(3, "mean <= 3 Gy"), at(3, "D50% <= 50 Gy")])
    assert met(followed) == [True, False, False, True]
    assert followed.goals[1].value <= 1.02 * alone.goals[1].value


def test_a_conflict_within_a_priority_costs_one_goal():
    run = solve(Target=["D95% >= 50 Gy", "max <= 55 Gy"], Organ=["D10% <= 1 Gy"], Body=["max <= 58 Gy"])
    assert sum(met(run)) == 3


def test_a_goal_that_no_beam_can_meet_drags_no_other_down():
    parts = {part.name: part.voxels for part in CASE.structures}
    parts["Target"] = np.append(parts["Target"], 0)  # a corner, outside the body
    case = Case.from_matrix(dense_matrix(CASE), parts, grid=CASE.grid)
    run = solve(case, Target=["min >= 48 Gy", "D90% >= 49 Gy"], Organ=["mean <= 15 Gy"])
    assert met(run) == [False, True, True]
    assert run.goals[0].value == 0


def test_hot_spots_are_held_unless_the_plan_lifts_the_limit():
    goals = {"Target": {"prescription": 50, "goals": ["min >= 49 Gy"]}, "Organ": {"goals": [at(2, "mean <= 0 Gy")]}}
    held = fmoplan.solve({"structures": goals}, CASE)
    lifted = fmoplan.solve({"structures": goals, "algorithm": {"hot_spot": None}}, CASE)
    assert held.dose.max() <= 59 < lifted.dose.max()
    assert any("no voxel above 59 Gy" in note for note in held.notes)


def test_nothing_is_added_to_stated_objectives():
    run = fmoplan.solve({"structures": {"Target": {"objectives": [{"type": "deviation", "dose": 50}]}}}, CASE)
    assert run.objective == run.stated_objective
    assert not any("added" in note for note in run.notes)


@pytest.mark.parametrize("scale", [1e-4, 1e5])
def test_the_unit_of_the_matrix_does_not_matter(scale):
    goals = {"Target": ["D95% >= 49 Gy"], "Organ": ["V10Gy <= 30%"]}
    plain, scaled = solve(**goals), solve(slab(height=2, side=14, scale=scale), **goals)
    assert scaled.goals_met
    assert scaled.objective == pytest.approx(plain.objective, rel=5e-3)


def test_one_voxel_and_one_beamlet():
    case = Case.from_matrix(np.array([[0.01], [0.004]]), {"Target": [0], "Organ": [1]})
    run = solve(case, Target=["min >= 52 Gy"], Organ=["max <= 21 Gy"])
    assert run.goals_met
    assert run.fluence[0] == pytest.approx(5200, rel=1e-3)


def test_a_lower_goal_alone_makes_a_target():
    run = fmoplan.solve({"structures": {"Target": {"goals": ["D95% >= 40 Gy"]}, "Organ": None}}, CASE)
    assert run.goals_met
    assert run.metric("Target", "max") < 44


@pytest.mark.parametrize(
    "goal",
    [
        "max <= 0 Gy",
        pytest.param("V0Gy <= 50%", marks=pytest.mark.long),
        "V60Gy <= 100%",
        "min >= 0 Gy",
        "V10Gy >= 900 cc",
    ],
)
def test_degenerate_goals_get_true_verdicts(goal):
    run = solve(Target=["D50% >= 30 Gy"], Organ=[at(2, goal)])
    assert met(run) == [True, goal in ("V60Gy <= 100%", "min >= 0 Gy")]


def test_a_warm_start_saves_iterations():
    plan = {
        "structures": {
            "Target": {"prescription": 50, "goals": ["D95% >= 49.5 Gy"]},
            "Organ": {"goals": ["D20% <= 12 Gy"]},
        }
    }
    first = fmoplan.solve(plan, CASE)
    changed = fmoplan.load_plan(plan, overrides={"structures.Organ.goals.0.limit": 11.5})
    cold, warm = fmoplan.solve(changed, CASE), fmoplan.solve(changed, CASE, warm_start=first)
    assert warm.goals_met
    assert warm.iterations < cold.iterations / 3
    assert warm.objective < 1.05 * cold.objective
    with pytest.raises(fmoplan.InputError, match="fingerprint"):
        fmoplan.solve(changed, slab(height=2, side=14, scale=2), warm_start=first)


@pytest.mark.long
def test_tg119_easy_on_five_beams():
    assert fmoplan.solve(reference_plan("tg119_easy")).goals_met


@pytest.mark.long
def test_tg119_with_an_impossible_core_goal():
    goal = {"structures.Core.goals.0": at(2, "D5% <= 1 Gy")}
    run = fmoplan.solve(reference_plan("tg119_easy", overrides=goal))
    assert met(run) == [True, True, False, True]
    assert run.goals[2].value < 25
