import shutil
from dataclasses import replace

import numpy as np
import pytest
from outside import ROOT, shared

import fmoplan
from fmoplan.run.record import read_run


def values(found):
    return [goal["value"] for goal in found["goals"]]


@pytest.mark.usefixtures("blank_pictures")
def test_a_run_and_its_exported_dose_give_its_values_back(project, command):
    solved = fmoplan.load_run(project / "solved.h5").summary()
    again = command("evaluate", "solved.h5", "-o", "again.h5", "--no-plot", "--json")
    assert (again["judged_on"], again["status"], again["algorithm"]) == ("final dose", "evaluated", "evaluate")
    assert values(again) == pytest.approx(values(solved), rel=1e-9)
    command("export", "solved.h5", "-o", "exported", "--format", "dicom")
    stored = command("evaluate", "exported/RD.fmoplan.dcm", "-o", "stored.h5", "--no-plot", "--json")
    assert stored["judged_on"] == "stored dose"
    assert values(stored) == pytest.approx(values(solved), abs=0.02)
    # Such a run has no beams, and is still a run like any other.
    command("report", "solved.h5", "stored.h5", "-o", "both.html")
    assert "stored dose" in (project / "both.html").read_text()
    assert command("compare", "solved.h5", "stored.h5", "--no-plot", "--json")["runs"][1]["judged_on"] == "stored dose"
    assert values(command("evaluate", "stored.h5", "--no-plot", "--json")) == values(stored)


def test_against_gives_a_pass_rate_and_a_picture(project, command):
    same = command("evaluate", "solved.h5", "--against", "solved.h5", "-o", "same.h5", "--json")
    assert same["gamma"]["pass_rate"] == 100 and (project / "same.difference.png").exists()
    run = fmoplan.load_run(project / "solved.h5")
    hotter = fmoplan.evaluate(run, against=replace(run, dose=1.1 * run.dose), gamma="1%/1mm")
    assert hotter.details["gamma"]["pass_rate"] < 80


def test_a_missed_goal_gives_status_3(command):
    found = command(
        "evaluate", "solved.h5", "--set=structures.Cord.goals.0=max <= 5 Gy", "--no-plot", "--json", status=3
    )
    assert found["status"] == "goals_not_met" and [goal["met"] for goal in found["goals"]].count(False) == 1


def test_setup_errors_are_near_those_of_a_patient_moved_within_the_dose(project, command):
    found = command("evaluate", "solved.h5", "--setup", "3mm", "-o", "setup.h5", "--json")
    run = fmoplan.load_run(project / "setup.h5")
    nominal, grid = fmoplan.load_run(project / "solved.h5"), run.case.grid
    points = nominal.case.structure("Cord").samples.points
    shifts = 3 * np.concatenate([np.eye(3), -np.eye(3)])
    hottest = max(grid.interpolate(nominal.dose, points + shift).max() for shift in shifts)
    assert found["goals"][3]["worst"] == pytest.approx(hottest, rel=0.04) and hottest > 1.2 * run.goals[3].value
    assert found["goals"][0]["worst"] < found["goals"][0]["value"] - 1
    doses, least, most = run.bands["PTV"]
    curve = run.histogram("PTV").percent_at_least(doses)
    assert (least <= curve).all() and (curve <= most).all() and (most - least).max() > 5


def test_a_fixed_dose_is_shifted_the_right_way():
    from fmoplan.workflows.evaluate.doses import SourceDose
    from fmoplan.workflows.evaluate.setup_errors import _shifted

    grid = fmoplan.Grid((5, 6, 7), (0, 0, 0), (2, 3, 4))
    dose = (grid.centres(np.arange(grid.size)) @ [1, 10, 100]).reshape(grid.shape)
    moved = _shifted(
        SourceDose(fmoplan.Case("ramp", grid.size, (), grid=grid), dose, "stored dose"), np.array([1.5, -1, 2])
    )
    assert moved[2, 2, 2] - dose[2, 2, 2] == pytest.approx(1.5 - 10 + 200)


def test_compare_judges_its_runs_on_one_footing(project, command):
    quick = ["--set=dose={beamlet: 9}", "--set=beams.equispaced=3", "--no-plot", "--json"]
    both = command("compare", "-a", "auto", "-a", "dvh-penalty", "-o", "two", *quick, status=(0, 3))
    assert [run["judged_on"] for run in both["runs"]] == ["matrix", "matrix"]
    mixed = command("compare", "solved.h5", "two/auto.h5", "--no-plot", "--json")
    assert [run["judged_on"] for run in mixed["runs"]] == ["final dose", "final dose"]
    assert values(mixed["runs"][1]) != values(both["runs"][0])


def test_a_released_run_is_evaluated_on_its_case():
    run = fmoplan.load_run(ROOT / "tests/fixtures/run-v1.h5")
    again = fmoplan.evaluate(run, case=ROOT / "tests/fixtures/case-v1.h5")
    assert run.judged_on == again.judged_on == "matrix" and again.goals == run.goals


def test_a_structure_that_only_an_objective_raises_is_a_target():
    plan = {
        "structures": {"Target": {"objectives": {"type": "deviation", "dose": 50}}, "Organ": {"goals": "max <= 45 Gy"}}
    }
    run = fmoplan.evaluate(ROOT / "tests/fixtures/run-v1.h5", plan, ROOT / "tests/fixtures/case-v1.h5")
    assert [target["structure"] for target in run.summary()["targets"]] == ["Target"]


def test_a_name_that_starts_with_a_tilde_need_not_be_a_home(project, command):
    shutil.copy(project / "solved.h5", project / "~draft.h5")
    assert command("evaluate", "~draft.h5", "--against", "~draft.h5", "-o", "~again.h5", "--no-plot", "--json")["gamma"]
    read_run("~again.h5").save("~saved.h5")
    assert (project / "~saved.h5").exists()
    (project / "~notes.txt").write_text("no case")
    assert "is not a source" in command("import", "~notes.txt", status=2)


@pytest.mark.long
def test_the_reference_dose_of_an_openkbp_patient():
    folder = shared("data/openkbp/pt_245")
    dose = np.zeros(128**3)
    listed = np.loadtxt(folder / "dose.csv", delimiter=",", skiprows=1)
    dose[listed[:, 0].astype(int)] = listed[:, 1]
    doses = dose[np.loadtxt(folder / "PTV70.csv", delimiter=",", skiprows=1, usecols=0, dtype=int)]
    run = fmoplan.evaluate("reference", {"structures": {"PTV70": {"goals": ["min >= 56", "mean <= 70"]}}}, folder)
    assert [verdict.value for verdict in run.goals] == pytest.approx([doses.min(), doses.mean()], rel=1e-6)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["nothing.dcm"], "no such file"),
        (["plan.yaml"], "is not an RTDOSE, an RTPLAN or a run"),
        (["."], "is a folder"),
        (["reference"], "has no reference dose"),
        (["solved.h5", "--setup", "3 degrees"], "a length such as 5 mm"),
        (["solved.h5", "--setup", "0"], "above 0"),
        (["solved.h5", "--gamma", "2%/2mm"], "--against"),
        (["solved.h5", "-o", "solved.h5"], "would be lost"),
        (["solved.h5", "--set=structures.Cord.goals.0=D900cc <= 5 Gy"], "structures.Cord.goals.0"),
        (["solved.h5", "--set=dose.final_voxel=0.1"], "dose.final_voxel"),
    ],
)
def test_bad_input_names_its_cause(command, arguments, cause):
    assert cause in command("evaluate", *arguments, status=2)
