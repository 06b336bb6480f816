"""`fmoplan init` on every kind of source gives a plan that passes `fmoplan check`."""

import csv
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from formats import dicom_files, test_cort, test_matrad, test_openkbp, test_portpy
from formats.mat_files import cell, save
from inputs.commands import command, refusal_of, result_of
from inputs.test_grammars import ODD_NAMES
from outside import shared
from small import slab, write_project

from fmoplan import Case, Grid, load_plan, load_run
from fmoplan.case.structure import Structure
from fmoplan.problem.regions import with_plan_structures
from fmoplan.problem.tissue import with_tissue
from fmoplan.support.shipped import shipped
from fmoplan.workflows.starter.targets import likely_target


@pytest.fixture
def source(project):
    (project / "my source").mkdir()
    return Path("my source")


def first_plan(source, *options):
    """The plan's text, and its structures as `check` finds them."""
    path = Path(result_of("init", source, "-o", "new plans/first.yaml")["plan"])
    found = result_of("check", path, *options)
    return path.read_text(encoding="utf-8"), found["plan"]["structures"]


def test_a_case_file(project):
    text, structures = first_plan("case.h5")
    assert "case: ../case.h5\n" in text and "machine" not in text
    assert list(structures) == ["Target", "Organ", "Body"]
    assert structures["Target"]["prescription"] == 60
    assert "exists already" in refusal_of("init", "c-shape", "-o", "new plans/first.yaml")


@pytest.mark.parametrize("name", shipped("cases"))
def test_a_built_in_case(project, name):
    assert first_plan(name, "--set", "beams=[0]")[0] == shipped("configs")[name].read_text(encoding="utf-8")


def test_a_recipe(project):
    assert "placeholder" in first_plan(shutil.copy(shipped("cases")["c-shape"], "mine.yaml"), "--set", "beams=[0]")[0]


def test_a_cort_folder(source):
    assert "placeholder" in first_plan(test_cort.make_folder(source))[0]


def test_a_dicom_folder(source):
    sizes = {"External": 30, "PTV 1/2": 8}
    contours = {name: [dicom_files.circle(radius, z) for z in dicom_files.EVEN] for name, radius in sizes.items()}
    dicom_files.imported(source, contours)
    text, structures = first_plan(source)
    assert (list(structures), "\nmachine: millennium-120" in text) == (["PTV 1/2", "External"], True)


def test_an_openkbp_patient(source):
    structures = first_plan(test_openkbp.add_matrix(test_openkbp.make_folder(source)))[1]
    assert structures["PTV70"] == {"prescription": 70, "goals": [{"goal": "D99% >= 66.5 Gy"}, {"goal": "min >= 80%"}]}


def test_matrad_objectives_and_notes(source):
    target = cell(test_matrad.term("SquaredDeviation", 60, penalty=800), test_matrad.term("EUD", 0, 3.5))
    text, structures = first_plan(save(source / "case.mat", test_matrad.workspace(target), "5"))
    assert structures["Boost"]["objectives"] == [{"type": "deviation", "weight": 800, "dose": "60 Gy"}]
    assert "# Not carried over from the source: Objective 2 of 'Boost' (EUD)" in text
    assert "  # Lens:" in text


def test_matrad_objectives_that_prescribe_nothing(source):
    workspace = test_matrad.workspace(body_terms=cell(test_matrad.term("SquaredOverdosing", 30)))
    text, structures = first_plan(save(source / "case.mat", workspace, "5"))
    assert list(structures) == ["Boost", "Body"]
    assert "prescription: 60 Gy  # a placeholder" in text


def test_portpy_criteria_and_notes(source):
    criteria = [
        test_portpy.criterion("mean_dose", "REST", {"limit_dose_gy": 9}, structure_def="CORD-A - PTV"),
        test_portpy.criterion("max_dose", "NONE", {"limit_dose_gy": 9}, structure_def="PTV - BODY"),
        test_portpy.criterion("max_dose", "HEART", {"limit_dose_gy": 50}),
        test_portpy.criterion("dose_volume_D", "CORD-A", {"limit_dose_gy": 20}, volume_cc=500),
    ]
    text, structures = first_plan(test_portpy.make_folder(source, *criteria))
    assert structures["REST"] == {"define": '"CORD-A" - PTV', "goals": [{"goal": "mean <= 9 Gy"}]}
    assert text.count("# Not carried over from the source") == 3


def test_a_structure_that_others_take_all_voxels_of(project):
    entries = {"Body": {"objectives": [{"type": "mean"}]}, "Target": {"prescription": "50 Gy"}}
    write_project(project, case=replace(slab(), source={"starter_plan": {"structures": entries}}))
    text, structures = first_plan("case.h5")
    assert structures["Target"]["overlap"] == "keep"
    assert "the overlap priority of Target" in text


@pytest.mark.parametrize(
    ("spans", "expected"),
    [
        ({"PTV_1": (0, 30), "PTV_5": (40, 42), "PTV_ALL": (0, 42), "GTV_ALL": (0, 99)}, "PTV_ALL"),
        ({"PTV1_18Gy": (0, 30), "PTV2_24Gy": (40, 42), "PTV_Total": (0, 42)}, "PTV_Total"),
        ({"PTV1_50Gy": (0, 30), "PTV2_50Gy": (40, 42), "PTV sum": (0, 42)}, "PTV sum"),
        ({f"PTV{k}": (k, k + 1) for k in range(1, 41)} | {"PTVs": (0, 42)}, "PTVs"),
        ({"PTV_5600": (0, 30), "PTV_7000": (30, 40), "PTV_All": (0, 40), "zPTV_7000_opt": (0, 45)}, "PTV_7000"),
        ({"PTV": (0, 30), "PTV+10mm": (0, 50), "PTV_Ring": (40, 99)}, "PTV"),
    ],
)
def test_the_likeliest_target(spans, expected):
    targets = tuple(Structure(name, np.arange(*span), "target") for name, span in spans.items())
    assert likely_target(replace(slab(), structures=targets)).name == expected


@pytest.mark.long
def test_organs_get_wishes_and_a_plan_stays_within_its_limit_on_structures(project):
    case = slab()
    organs = [Structure(name, [k], "organ") for k, name in enumerate(["Cord", *(f"Rib {k}" for k in range(520))])]
    write_project(project, case=replace(case, structures=(case.structures[0], *organs)))
    text, structures = first_plan("case.h5")
    assert (len(structures), "so 22 are comments" in text, "  # Rib 519:" in text) == (500, True, True)
    assert {"goal": "min >= 80%"} in structures["Target"]["goals"]
    assert [structures[name]["goals"][0]["minimise"] for name in ("Cord", "Rib 0")] == ["max", "mean"]


@pytest.mark.parametrize(("output", "named"), [("my plan.yaml", "solve 'my plan.yaml'`"), ("plan.yaml", "solve`")])
def test_the_next_command_names_the_plan(project, output, named):
    (project / "plan.yaml").unlink()
    assert f"`fmoplan {named}" in command("init", "case.h5", "-o", output).stdout
    assert f"`fmoplan {named}" in Path(output).read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("front", "extras", "definition", "lowest"),
    [
        (10, {"External"}, None, None),
        (-6, {"External"}, "PTV & (External - 5 mm)", 5),
        (-6, set(), "PTV & (TISSUE - 5 mm)", 5),
        (0, {"External", "Bolus"}, None, None),
        (-4, {"External", "Bolus"}, "PTV & External & ((External + Bolus) - 5 mm)", 1),
        (10, {"External", "airway"}, "PTV & (TISSUE - 5 mm)", 21),
        (10, {"External", "lung"}, None, None),
    ],
)
def test_a_target_at_the_skin_or_in_air_is_planned_on_its_deep_part(project, front, extras, definition, lowest):
    """The skin is at y = 0, and the target reaches from `front` to y = 40 mm."""
    grid = Grid((20, 45, 41), (-40, -19, -19), (2.0, 2.0, 2.0))
    x, y, z = grid.centres(np.arange(grid.size)).T
    body, bolus = (abs(x) < 37) & (y > 0) & (y < 64), (abs(x) < 30) & (y < 0) & (y > -10)
    density = 1.0 * (body | (bolus & ("Bolus" in extras)))
    density[(abs(x) < 20) & (y > 8) & (y < 16)] = 0.001 if "airway" in extras else 0.15 if "lung" in extras else 1
    parts = [
        Structure("PTV", np.flatnonzero((abs(x) < 11) & (y > front) & (y < 40) & (abs(z) < 10)), "target"),
        *([Structure("External", np.flatnonzero(body), "body")] if "External" in extras else []),
        *([Structure("Bolus", np.flatnonzero(bolus), "support")] if "Bolus" in extras else []),
    ]
    case = Case("chest", grid.size, tuple(parts), grid=grid, density=density.reshape(grid.shape).astype(np.float32))
    write_project(project, case=case)
    notes, plan = result_of("init", "case.h5", "-o", "first.yaml")["notes"], load_plan("first.yaml")
    name, entry = next(iter(plan.structures.items()))
    assert (entry.define, entry.prescription, len(notes)) == (definition, 60, bool(definition))
    if definition:
        depths = y[with_plan_structures(plan, with_tissue(plan, case)).structure(name).voxels]
        assert (depths.min(), depths.max(), "of the skin" in notes[0]) == (lowest, 39, True)


def test_two_beams_from_one_direction(project):
    case = slab()
    write_project(project, case=replace(case, beams=(*case.beams, case.beams[0])))
    assert "all 6 beams" in first_plan("case.h5")[0]


def test_nothing_to_plan(project):
    write_project(project, case=replace(slab(), structures=(Structure("Empty", []),)))
    assert "nothing to plan" in refusal_of("init", "case.h5", "-o", "first.yaml")


@pytest.mark.parametrize(
    "name",
    [
        "cort-three-voxels",
        "matrad/photons_testData.mat",
        "matrad/protons_testData.mat",
        pytest.param("openkbp/pt_201", marks=pytest.mark.long),
    ],
)
def test_real_sources(project, name):
    assert any("prescription" in entry for entry in first_plan(shared(f"data/{name}"))[1].values())


@pytest.mark.usefixtures("in_process")
def test_odd_names_stay_plain_text_from_the_case_to_the_summary(project):
    case = slab()
    parts = (Structure(name, case.structure("Target").voxels) for name in ODD_NAMES)
    write_project(project, case=replace(case, structures=tuple(parts)))
    assert sorted(first_plan("case.h5")[1]) == sorted(ODD_NAMES)
    goals = [word for name in ODD_NAMES for word in ("--set", f"structures.{name}.goals=max<99") if "=" not in name]
    done = command("batch", "new plans/first.yaml", "-o", "out", "--no-plot", *goals)
    assert done.status == 0, done.stderr
    assert sorted(load_run("out/first.h5").planned_structures) == sorted(ODD_NAMES)
    assert all(name in command("info", "out/first.h5").stdout for name in ODD_NAMES)
    with Path("out/summary.csv").open(encoding="utf-8") as file:
        assert {"L/R max [Gy]", "Côté max [Gy]", "[bold]$x^$ max [Gy]"} <= set(next(csv.reader(file)))
