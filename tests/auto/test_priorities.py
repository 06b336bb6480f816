"""The priority logic on convex plans, against the same sequence of linear programs solved by HiGHS."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from small import dense_matrix, slab

import fmoplan
from fmoplan import Case, load_plan
from fmoplan.problem.build import build_problem
from fmoplan.solvers import auto
from fmoplan.solvers.base import Monitor
from fmoplan.workflows.planning.setup import prepare

SLACK = 0.02
PLAIN = {"hot_spot": None, "cold_spot": None}


def random_case(seed):
    """The slab, with three more organs round its target."""
    case, rng = slab(beams=4 + seed % 3, height=1, side=14, seed=seed), np.random.default_rng(seed)
    parts = {part.name: part.voxels for part in case.structures}
    x, y, _ = case.grid.centres(np.arange(case.grid.size)).T
    for name, angle in zip("ABC", rng.permutation([2.8, 4.4, 6.0]) + rng.uniform(-0.3, 0.3, 3), strict=True):
        near = np.flatnonzero(np.hypot(x - 22 * np.cos(angle), y - 22 * np.sin(angle)) <= 10)
        parts[name] = np.intersect1d(np.setdiff1d(near, parts["Target"]), parts["Body"])
    matrix = dense_matrix(case)
    return Case.from_matrix(matrix, parts), {name: 1000 * matrix[rows] for name, rows in parts.items()}


def best(rows, metric, bounds):
    """The best value of (structure, min | max | mean) within bounds of the form (structure, metric, level)."""

    def signed(structure, kind):
        return {"min": -rows[structure], "max": rows[structure], "mean": rows[structure].mean(axis=0)[None]}[kind]

    own = signed(*metric)
    blocks = [np.c_[own, -np.ones(len(own))], *(np.pad(signed(s, kind), ((0, 0), (0, 1))) for s, kind, _ in bounds)]
    levels = [np.full(len(signed(s, kind)), -level if kind == "min" else level) for s, kind, level in bounds]
    ranges = [(0, None)] * own.shape[1] + [(None, None)]
    found = linprog(np.eye(len(ranges))[-1], np.vstack(blocks), np.r_[np.zeros(len(own)), *levels], bounds=ranges)
    return abs(found.fun)


def goal(metric, level, priority=1):
    return {"goal": f"{metric} {'>=' if metric == 'min' else '<='} {level} Gy", "priority": priority}


def wish(metric, priority, **rest):
    return {"maximise" if metric == "min" else "minimise": metric, "priority": priority, **rest}


def plan_of(entries, **algorithm):
    structures = {"Target": {"prescription": 50, "goals": []}}
    for structure, entry in entries:
        structures.setdefault(structure, {"goals": []})["goals"].append(entry)
    return {"structures": structures, "algorithm": PLAIN | algorithm}


FIRST = [("Target", "min", 46), ("Target", "max", 55), ("Body", "max", 60)]
FIRST_ENTRIES = [(structure, goal(metric, level)) for structure, metric, level in FIRST]


@pytest.mark.parametrize("seed", range(6))
def test_each_wish_is_within_its_slack_of_the_same_sequence(seed):
    (case, rows), rng = random_case(seed), np.random.default_rng(seed)
    metrics = [(name, str(rng.choice(["mean", "max"]))) for name in ("Organ", "A", "B", "C")] + [("Target", "min")]
    metrics = [metrics[k] for k in rng.permutation(5)[: 2 + seed % 3]]
    wishes = [(structure, wish(metric, 2 + k)) for k, (structure, metric) in enumerate(metrics)]
    run, bounds = fmoplan.solve(plan_of(FIRST_ENTRIES + wishes), case), list(FIRST)
    assert run.goals_met and run.status == "converged"
    for structure, metric in metrics:
        value = best(rows, (structure, metric), bounds)
        assert run.metric(structure, metric) == pytest.approx(value, rel=SLACK + 0.005)
        bounds.append((structure, metric, value * (1 - SLACK if metric == "min" else 1 + SLACK)))


@pytest.mark.parametrize("seed", range(4))
def test_rates_are_those_of_finite_differences(seed):
    """The missed goal comes after a wish, whose bound moves too when a goal is eased."""
    case, rows = random_case(seed)
    entries = [*FIRST_ENTRIES, ("A", wish("mean", 2, slack=0.1)), ("Organ", goal("mean", 0.5, 3))]
    missed = next(verdict for verdict in fmoplan.solve(plan_of(entries), case).goals if not verdict.met)

    def organ_mean(eased, gray):
        bounds = [(s, m, level + (-gray if m == "min" else gray) * ((s, m) == eased)) for s, m, level in FIRST]
        return best(rows, ("Organ", "mean"), [*bounds, ("A", "mean", 1.1 * best(rows, ("A", "mean"), bounds))])

    assert missed.proved and missed.value == pytest.approx(organ_mean(None, 0), rel=0.005)
    rates = {(other.structure, other.goal.split()[0]): other.rate for other in missed.held_by}
    assert list(rates.values()) == sorted(rates.values(), reverse=True)
    for eased in [(structure, metric) for structure, metric, _ in FIRST]:
        slope = (organ_mean(eased, -0.01) - organ_mean(eased, 0.01)) / 0.02
        assert rates.get(eased, 0) == pytest.approx(max(slope, 0), rel=0.25, abs=0.02)


def test_a_rate_is_in_the_units_of_its_goals():
    case = random_case(0)[0]

    def rate(floor, sparing):
        entries = [("Target", floor), *FIRST_ENTRIES[1:], ("Organ", {"goal": sparing, "priority": 2})]
        missed = next(verdict for verdict in fmoplan.solve(plan_of(entries), case).goals if not verdict.met)
        assert f"from Target {floor}" in missed.shown_reason and "proved" in missed.shown_reason
        return next(other.rate for other in missed.held_by if other.goal == floor)

    in_gray = rate("min >= 46 Gy", "mean <= 0.5 Gy")
    assert rate("min >= 92%", "mean <= 0.5 Gy") == pytest.approx(in_gray / 2, rel=0.01)
    assert rate("min >= 46 Gy", "mean <= 1%") == pytest.approx(in_gray * 2, rel=0.01)


@pytest.mark.long
def test_missed_goals_of_many_priorities_cost_each_other_nothing():
    (case, rows), names = random_case(1), ("C", "Organ", "A", "B")
    entries = [(name, goal("mean", 0.1, 2 + k)) for k, name in enumerate(names)]
    values = [
        [fmoplan.solve(plan_of(FIRST_ENTRIES + entries[:count]), case).metric(name, "mean") for name in names[:2]]
        for count in (2, 4)
    ]
    assert values[1] == pytest.approx(values[0], rel=0.005)
    assert values[1][0] == pytest.approx(best(rows, ("C", "mean"), FIRST), rel=0.005)


def test_a_wish_stops_at_until_and_leaves_the_rest_to_the_next():
    case, rows = random_case(2)
    until = 1.5 * best(rows, ("Organ", "max"), FIRST)
    entries = [*FIRST_ENTRIES, ("Organ", wish("max", 2, until=until, slack=0)), ("A", wish("mean", 3))]
    run = fmoplan.solve(plan_of(entries), case)
    assert [(w.structure, w.wish) for w in run.wishes] == [("Organ", "minimise max"), ("A", "minimise mean")]
    assert run.wishes[0].value <= 1.001 * until
    assert run.wishes[1].value == pytest.approx(best(rows, ("A", "mean"), [*FIRST, ("Organ", "max", until)]), rel=0.025)


@pytest.mark.parametrize("method", ["newton", "first-order"])
@pytest.mark.parametrize("metric", ["D20%", "V10Gy", "gEUD(6)"])
def test_a_wish_on_any_metric_lowers_it(metric, method):
    case = random_case(3)[0]
    plain = fmoplan.solve(plan_of([*FIRST_ENTRIES, ("Organ", goal("max", 60))], method=method), case)
    wished = fmoplan.solve(plan_of([*FIRST_ENTRIES, ("Organ", wish(metric, 2))], method=method), case)
    assert wished.goals_met
    assert wished.wishes[0].value < 0.95 * plain.metric("Organ", metric)


def test_an_acceptable_level_outranks_the_goals_before_its_own():
    case, rows = random_case(0)
    first = best(rows, ("A", "mean"), FIRST)
    free, cramped = (best(rows, ("Organ", "mean"), FIRST + extra) for extra in ([], [("A", "mean", 1.001 * first)]))
    level = round((free + cramped) / 2, 2)
    entries = [*FIRST_ENTRIES, ("A", goal("mean", 0.1, 2)), ("Organ", goal("mean", 0.1, 3) | {"acceptable": level})]
    verdict = next(v for v in fmoplan.solve(plan_of(entries), case).goals if v.structure == "Organ")
    assert (verdict.met, verdict.acceptable, verdict.acceptable_limit) == (False, True, level)
    assert verdict.value == pytest.approx(level, rel=0.005)


def test_the_floor_yields_to_a_goal_but_not_to_a_wish():
    case = random_case(0)[0]

    def coldest(entry, cold_spot):
        entries = [("Target", "D80% >= 48 Gy"), ("Body", goal("max", 60)), ("Organ", entry)]
        run = fmoplan.solve(plan_of(entries, cold_spot=cold_spot), case)
        assert run.goals_met and run.status == "converged"
        return run.metric("Target", "min"), run.metric("Organ", "mean")

    (dug, lowest), (held, beside_floor) = (coldest(wish("mean", 2), share) for share in (None, 0.8))
    assert dug < 35 and held >= 40 and lowest < beside_floor
    level = round((lowest + beside_floor) / 2, 3)
    assert coldest(goal("mean", level, 100), None)[0] + 0.5 < coldest(goal("mean", level, 100), 0.8)[0] < 40


@pytest.mark.parametrize("last", [wish("mean", 3), goal("mean", 0.5, 3)])
def test_a_resumed_solve_ends_where_a_cold_one_does_in_fewer_steps(last):
    entries = [*FIRST_ENTRIES, ("A", wish("mean", 2, slack=0.1)), ("Organ", last)]
    setup, options = prepare(load_plan(plan_of(entries)), random_case(4)[0]), auto.Options(**PLAIN)
    problem = build_problem(setup.intent, setup.beams, setup.matrices().blocks, auto.ALGORITHM.additions(options))
    result, rng = auto.solve(problem, options, Monitor(), None), np.random.default_rng(0)
    for _ in range(2):
        limits = [replace(limit, level=limit.level * (1 - 0.003 * limit.sign)) for limit in problem.limits]
        operator = problem.operator.rescaled(rng.uniform(0.995, 1.005, problem.operator.shape[0]))
        problem, warm, cold = replace(problem, operator=operator, limits=tuple(limits)), Monitor(), Monitor()
        result, again = result.resume(problem, warm), auto.solve(problem, options, cold, None)
        ours, theirs = (
            np.array([limit.excess(operator.dose(r.fluence)[limit.rows]) for limit in limits]) for r in (result, again)
        )
        is_first = np.array([limit.priority == 1 for limit in limits])
        assert (ours[is_first] <= 0).all() and ours[~is_first] == pytest.approx(theirs[~is_first], rel=0.02)
        assert len(warm.history) < len(cold.history) / 2
