"""Properties of the goal grammar, of `define`, and of plans as text."""

import contextlib
import json
from decimal import Decimal

import numpy as np
import pytest
import yaml
from hypothesis import example, given, settings
from hypothesis import strategies as st
from small import GOALS

from fmoplan import Case, Grid, InputError, load_plan
from fmoplan.case.structure import Structure
from fmoplan.plan.goals import parse_goal
from fmoplan.plan.variations import parse_variation, variation_grid
from fmoplan.plan.yaml_reader import read_yaml
from fmoplan.problem.regions import with_plan_structures

ODD_NAMES = ["1e3", "no", "007", "a.b", "=x", "L/R", "Côté", "[bold]$x^$", "<<", "~", "a: b #c", "x\u00a0y", "D[Gy]"]


def soup(*pieces):
    return st.lists(st.sampled_from(pieces) | st.text(max_size=2), max_size=10).map("".join)


amounts = st.decimals(0, 100, places=3)
spaces = st.sampled_from(["", " ", "  "])


@given(amounts, amounts, st.sampled_from(["<=", "<", "≤", ">=", ">", "≥"]), st.booleans(), st.booleans(), spaces)
def test_a_goal_means_what_it_says(volume, dose, sign, is_volume_goal, in_centigray, gap):
    written = f"{dose * 100:f}{gap}cGy" if in_centigray else f"{dose:f}{gap}Gy"
    metric, limit = (f"V{written}", f"{volume:f}{gap}%") if is_volume_goal else (f"D{volume:f}{gap}cc", written)
    goal = parse_goal(f"{gap}{metric}{gap}{sign}{gap}{limit}")
    numbers = (dose, volume) if is_volume_goal else (volume, dose)
    assert (Decimal(repr(goal.metric.parameter)), Decimal(repr(goal.limit))) == numbers
    assert goal.upper == (sign in "<=≤")
    assert parse_goal(str(goal)) == goal


numbers = st.sampled_from(["95", "0", "-0", "-3", "1e999", "1e-999", "1,5", "1,500", ".5", "nan", "٣", "9" * 30, ""])
units = st.sampled_from(["", "%", "Gy", " cGy", "cc", "[Gy]", "%[%]", ")", "x"])
near_goals = st.tuples(
    st.sampled_from(["D", "V", "gEUD(", "mean", "Dmin"]),
    numbers,
    units,
    st.sampled_from(["<=", ">", "="]),
    numbers,
    units,
).map("".join)


@settings(max_examples=200)
@given(near_goals | soup("D", "V", "95", "%", "Gy", "<=", "≥", " ", "max", "[", "]"))
def test_any_text_is_a_goal_that_reads_back_or_a_clean_error(text):
    try:
        goal = parse_goal(text)
    except InputError:
        return
    assert 0 <= goal.limit <= 1e6
    assert parse_goal(str(goal)) == goal


GRID = Grid((4, 6, 7), (0, 0, 0), (2.0, 2.5, 3.0))
# With a border, since what lies beyond the grid counts as outside every structure.
PADDED = np.array([(z, y, x) for z in range(-1, 5) for y in range(-1, 7) for x in range(-1, 8)])
ON_GRID = ((PADDED >= 0) & (np.array(GRID.shape) > PADDED)).all(axis=1)
POINTS = PADDED * GRID.spacing[::-1]
DISTANCES = np.linalg.norm(POINTS[ON_GRID][:, None] - POINTS[None], axis=2)
SETS = {
    "Lung": set(range(20, 150)),
    "GTV": {59, 60, 66, 101},
    "Lung-GTV": set(range(0, 168, 5)),
    "Cord (PRV)": {0, 167},
    "5": set(range(168)),
    "Empty": set(),
}
CASE = Case("sets", GRID.size, tuple(Structure(name, sorted(voxels)) for name, voxels in SETS.items()), grid=GRID)


def brute_force_margin(voxels, millimetres):
    inside = np.zeros(len(PADDED), bool)
    inside[np.flatnonzero(ON_GRID)[sorted(voxels)]] = True
    near = abs(millimetres) + 1e-9 >= DISTANCES
    if millimetres >= 0:
        return set(np.flatnonzero(near[:, inside].any(axis=1)))
    return voxels - set(np.flatnonzero(near[:, ~inside].any(axis=1)))


def combined(left, operator, right):
    voxels = {"+": set.union, "|": set.union, "-": set.difference, "&": set.intersection}[operator](left[1], right[1])
    return f"{left[0]} {operator} ({right[0]})", voxels


def grown(inner, millimetres):
    return f"{inner[0]} {'-' if millimetres < 0 else '+'} {abs(millimetres)} mm", brute_force_margin(
        inner[1], millimetres
    )


expressions = st.recursive(
    st.sampled_from([(spelling(name), voxels) for name, voxels in SETS.items() for spelling in (str, str.lower, repr)]),
    lambda inner: (
        st.builds(combined, inner, st.sampled_from("+|-&"), inner)
        | st.builds(grown, inner, st.sampled_from([0, 1, 2, 2.5, 3, 4.4, 6, 50, -2, -2.5, -3, -5]))
    ),
    max_leaves=6,
)


def derived(definitions, case=CASE):
    plan = load_plan({"structures": {name: {"define": text} for name, text in definitions.items()}})
    return with_plan_structures(plan, case).structure(next(iter(definitions)))


@settings(max_examples=200)
@given(expressions)
def test_define_agrees_with_set_algebra_and_brute_force_margins(expression):
    text, voxels = expression
    assert derived({"New": text}).voxels.tolist() == sorted(voxels)


@settings(max_examples=150)
@given(soup("Lung", "GTV", "New", "5", " mm", "+", "-", "&", "(", ")", " ", '"', ",5", "\n"))
def test_any_definition_is_a_structure_or_a_clean_error(text):
    with contextlib.suppress(InputError):
        assert set(derived({"New": text}).voxels) <= SETS["5"]


def test_a_structure_may_be_named_by_its_own_definition():
    assert set(derived({"Lung - GTV": "Lung - GTV"}).voxels) == SETS["Lung"] - SETS["GTV"]


def test_definitions_may_rest_on_later_ones_to_any_depth():
    chain = {f"S{number}": f"S{number + 1}" + " + GTV" * 3 for number in range(400)} | {"S400": "Empty"}
    assert set(derived(chain).voxels) == SETS["GTV"]


def test_partly_filled_voxels_keep_their_volumes():
    parts = (Structure("A", [0, 1], volumes=[1.0, 2.0]), Structure("B", [1, 2], volumes=[0.5, 3.0]))
    case = Case("rows", 3, parts, volumes=np.full(3, 4.0))
    assert [case.volume_cc(derived({"New": f"A {sign} B"}, case)) for sign in "+-&"] == [6.0, 2.5, 0.5]
    with pytest.raises(InputError, match="a margin needs a voxel grid"):
        derived({"New": "A + 5 mm"}, case)


@given(st.lists(st.sampled_from(ODD_NAMES) | st.text(min_size=1, max_size=8), min_size=1, max_size=4, unique=True))
@example(ODD_NAMES)
def test_a_plan_survives_being_written_and_read(names):
    entries = {
        name: {
            "define": name,
            "prescription": "5040 cGy",
            "goals": ["D0.03cc <= 107%", {"goal": "gEUD(-10) > 1e-5", "priority": 2, "limit": 3}],
            "objectives": {"type": "overdose", "dose": "5 Gy", "weight": 1e-7},
        }
        for name in names
    }
    keys = {"beams": [0, [10.5, -20]], "fluence": {"ridge": 5e-6}, "algorithm": {"hot_spot": None}}
    plan = load_plan({"case": names[0], "structures": entries, **keys})
    assert plan.as_data()["algorithm"] == {"hot_spot": None}
    text = plan.as_yaml()
    for data in (read_yaml(text, "")[0], yaml.safe_load(text), json.loads(json.dumps(plan.as_data(defaults=True)))):
        again = load_plan(data)
        assert again.as_data(defaults=True) == plan.as_data(defaults=True)
        assert list(again.structures) == names


@settings(max_examples=200)
@given(
    st.integers(0, len(GOALS)),
    st.integers(0, 12),
    soup(*"[]{}:,-?&*!|>'\"#%\n\t", "a", "  ", "<<: ", "&a ", "*a", "null", "1e400", "\nbeams: ", "\ndelivery: "),
)
def test_any_edit_gives_a_plan_or_a_clean_error(start, length, inserted):
    with contextlib.suppress(InputError):
        data = read_yaml(GOALS[:start] + inserted + GOALS[start + length :], "plan.yaml")[0]
        assert not isinstance(data, dict) or load_plan(data).structures


def test_variations():
    assert parse_variation("beams = [0,90], {equispaced: 5}") == ("beams", ([0, 90], {"equispaced": 5}))
    assert parse_variation("a.b=1e-3, 2, 50 Gy,D95%[Gy]>=5") == ("a.b", (0.001, 2, "50 Gy", "D95%[Gy]>=5"))
    assert parse_variation("case=007,008") == ("case", ("007", "008"))
    for text in ("a", "a=", "=1", "a=1,1", "a=50,4 Gy", "a=1]: [2", "a=1,,2"):
        with pytest.raises(InputError):
            parse_variation(text)
    with pytest.raises(InputError, match="varied twice"):
        variation_grid([("a", [1]), ("a", [2])])
    with pytest.raises(InputError, match="limit of 10,000"):
        variation_grid({key: range(1000) for key in "abcd"})


@given(st.lists(st.integers(1, 4), max_size=4))
def test_a_grid_holds_every_point_once_each_a_step_from_the_last(sizes):
    grid = [tuple(point.values()) for point in variation_grid({str(n): range(size) for n, size in enumerate(sizes)})]
    assert sorted(grid) == list(np.ndindex(*sizes))
    assert (np.abs(np.diff(grid, axis=0)).sum(axis=1) == 1).all()
