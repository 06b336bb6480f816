"""Every algorithm on random plans, against CVXPY and the manual's formulas.

FMOPLAN_DRAWS sets how many plans are drawn, and FMOPLAN_FIRST_DRAW the first one's seed.
"""

import functools
import os
from dataclasses import replace

import numpy as np
import pytest
from differential import reference
from differential.drawing import draw
from small import seeds

import fmoplan
from fmoplan.solvers.registry import ALGORITHM_NAMES

FIRST = int(os.environ.get("FMOPLAN_FIRST_DRAW", 0))
SEEDS = seeds(int(os.environ.get("FMOPLAN_DRAWS", 12)), quick=3, first=FIRST)
# The manual's promise for `converged`, with a tenth to spare for the reference's own error.
NEAR = 5.5e-3
# A plan takes one of each algorithm's settings. Limits are lowered for speed: to reach one is a true answer too.
SETTINGS = {
    "relax": [
        {"max_iterations": 60, **keys}
        for keys in ({}, {"combined": True, "step": 0.7}, {"subproblem": "ipg", "ipg_iterations": 10})
    ],
    "reweight": [{"max_iterations": 10, "max_rounds": 8, "sigma": 0.05}],
    "polish": [{"max_iterations": 10}, {"seed": "target"}],
    "dvh-penalty": [{"max_iterations": 200}],
    "sdg": [
        {"midpoint": False, **keys} for keys in ({}, {"greedy": False}, {"subproblem": "ipg", "max_iterations": 5})
    ],
    "pinnacle-like": [{"max_iterations": 400}],
    "two-metric": [
        {"hessian": name, "max_iterations": 300}
        for name in ("implicit", "explicit", "finite-difference", "implicit", "diagonal")
    ],
    "columns": [
        {"pricing": pricing, "master": master}
        for pricing in ("greedy", "unit", "rows", "steepest-edge", "steepest-edge-rows")
        for master in ("nonnegative-weights", "nonnegative-fluence")
    ],
}
PENALTY_METHODS = ("relax", "reweight", "dvh-penalty", "sdg", "pinnacle-like")
EXACT_METHODS = ("auto", "polish", "cvar")


def settings_for(name, seed):
    choices = SETTINGS.get(name, [{}])
    return {"name": name, **choices[np.random.default_rng([seed, 1]).integers(len(choices))]}


def solved(drawn, settings):
    return fmoplan.solve(drawn.plan(settings), drawn.case(), threads=1)


def accepts(name, drawn):
    if name == "columns":
        return "max" not in drawn.fluence and not has_eud(drawn)
    return name != "auto" or bool(drawn.terms)  # to a plan with no objectives it adds its own


def has_eud(drawn):
    return any(term.type.startswith("eud") for term in drawn.terms)


def penalised_goals(drawn, settings, run):
    """The goals as a penalty method weighs them, or None if its model is not convex."""
    name = settings["name"]
    goals = [goal for goal in drawn.goals if goal.exponent in (None, 1)] if name in PENALTY_METHODS else []
    if any(goal.allowed for goal in goals):
        return None
    if name == "reweight":
        last = run.details["last_goals"]
        return [replace(goal, weight=to["weight"], level=to["level"]) for goal, to in zip(goals, last, strict=True)]
    if name == "pinnacle-like":
        fitted = {term.structure for term in drawn.terms if term.type in ("deviation", "sum_of_squares")}
        if any(goal.structure in fitted and goal.upper and goal.exponent is None for goal in goals):
            return None  # a band
        highest = highest_dose(drawn)
        return [replace(goal, weight=goal.weight * (highest / goal.level) ** 2) for goal in goals]
    if settings.get("combined"):
        by_voxel = [goal for goal in goals if goal.exponent is None]
        largest = {goal: max(g.weight for g in by_voxel if g.structure == goal.structure) for goal in by_voxel}
        return [replace(goal, weight=largest.get(goal, goal.weight)) for goal in goals]
    return goals


def highest_dose(drawn):
    if any(term.structure == "Target" for term in drawn.terms):
        return drawn.dose
    fitted = [term.keys["dose"] for term in drawn.terms if term.type in ("deviation", "sum_of_squares")]
    return max(fitted + [goal.level for goal in drawn.goals if not goal.upper])


def model(drawn, goals):
    def value(fluence, ops=reference.NUMPY):
        return reference.objective(drawn, fluence, ops) + sum(reference.penalty(drawn, g, fluence, ops) for g in goals)

    return value


@functools.lru_cache(maxsize=8)
def least(drawn, goals=(), margin=None):
    """CVXPY's optimum with these goals as penalties or, given a margin in Gy, as constraints."""
    function = model(drawn, goals if margin is None else ())
    constraints = () if margin is None else goals
    found = reference.minimiser(
        drawn, function, lambda x: [reference.restriction(drawn, g, x, margin) for g in constraints]
    )
    return None if found is None else function(found)


def is_near(drawn, value, optimum):
    negligible = 1e-10 * sum(reference.objective(drawn, np.full(drawn.matrix.shape[1], x)) for x in (0, drawn.unit))
    return optimum is None or value <= optimum + NEAR * value + max(negligible, 1e-9)


def check_numbers(drawn, run):
    assert np.isfinite(run.fluence).all() and 0 <= run.fluence.min() <= run.fluence.max() <= drawn.fluence.get(
        "max", np.inf
    )
    assert run.stated_objective == pytest.approx(reference.objective(drawn, run.fluence), rel=1e-5, abs=1e-9)
    for goal, verdict in zip(drawn.goals, run.goals, strict=True):
        shortfall = reference.shortfall(drawn, goal, run.fluence)
        assert verdict.met == (shortfall <= 0) or abs(shortfall) < 1e-9 * drawn.dose
    if run.status in ("stalled", "iteration_limit"):
        assert any(note.startswith("Warning") and "before convergence" in note for note in run.notes)


def check_exact_method(name, drawn, run):
    """They aim slightly inside each level, so the reference does too."""
    is_convex = not any(goal.allowed for goal in drawn.goals)
    optimum = None if has_eud(drawn) else least(drawn, drawn.goals, 1e-4 * drawn.dose)
    if run.status == "converged":
        assert run.goals_met
    if optimum is not None and (is_convex or name == "cvar"):
        assert run.goals_met and run.status != "infeasible"
        assert run.status != "converged" or is_near(drawn, run.stated_objective, optimum)


def check_status(settings, drawn, run):
    name = settings["name"]
    if name in EXACT_METHODS:
        check_exact_method(name, drawn, run)
    if run.status != "converged":
        return
    if has_eud(drawn):
        if name not in ("dvh-penalty", "pinnacle-like") and "subproblem" not in settings:  # whose rules are rough
            assert is_near(drawn, run.stated_objective, reference.nearby_least(drawn, run.fluence))
    elif name not in EXACT_METHODS and (goals := penalised_goals(drawn, settings, run)) is not None:
        assert is_near(drawn, model(drawn, goals)(run.fluence), least(drawn, tuple(goals)))


def check_a_changed_weight(settings, drawn, run):
    """The dearest missed goal, or else the lightest term that costs something, gets a hundred times its weight."""
    name, fluence = settings["name"], run.fluence
    steered = [goal for goal in drawn.goals if goal.exponent in (None, 1) and name in PENALTY_METHODS]
    missed = [goal for goal in steered if reference.shortfall(drawn, goal, fluence) > 0.01 * drawn.dose]
    costly = [
        term
        for term in drawn.terms
        if term.weight * reference.term_value(drawn, term, fluence) > 1e-4 * run.objective > 1e-9
    ]
    if missed:
        goals = tuple(replace(goal, weight=100 * goal.weight) if goal is missed[0] else goal for goal in drawn.goals)
        changed = replace(drawn, goals=goals)
    elif len(costly) > 1 and run.goals_met:
        terms = tuple(replace(term, weight=100 * term.weight) if term is costly[-1] else term for term in drawn.terms)
        changed = replace(drawn, terms=terms)
    else:
        return
    assert not np.array_equal(solved(changed, settings).fluence, fluence)


@pytest.mark.parametrize("name", ALGORITHM_NAMES)
@pytest.mark.parametrize("seed", SEEDS)
def test_an_algorithm_reaches_the_optimum_or_says_that_it_did_not(seed, name, record_property):
    drawn, settings = draw(seed), settings_for(name, seed)
    if not accepts(name, drawn):
        return
    run = solved(drawn, settings)
    record_property("status", run.status)
    check_numbers(drawn, run)
    check_status(settings, drawn, run)
    check_a_changed_weight(settings, drawn, run)
