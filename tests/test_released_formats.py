"""Files of each released format version must always open whole. Never regenerate the fixtures."""

import shutil

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from outside import ROOT
from small import dense_matrix

import fmoplan
from fmoplan.case import file as case_file
from fmoplan.cli.main import run as command
from fmoplan.run import file as run_file

FIXTURES = ROOT / "tests/fixtures"
CASE, RUN = FIXTURES / "case-v1.h5", FIXTURES / "run-v1.h5"


@pytest.mark.parametrize(("kind", "newest"), [("case", case_file.VERSION), ("run", run_file.VERSION)])
def test_every_version_has_a_fixture(kind, newest):
    for version in range(1, newest + 1):
        with h5py.File(FIXTURES / f"{kind}-v{version}.h5") as file:
            assert (file.attrs["format"], file.attrs["version"]) == (f"fmoplan-{kind}", version)


def test_version_1_opens_whole():
    case, run = fmoplan.load_case(CASE), fmoplan.load_run(RUN)
    with h5py.File(RUN) as file:
        assert file.attrs["version"] == 1
        assert (run.fluence == file["fluence"]).all() and (run.apertures.leaves == file["apertures/leaves"]).all()
    assert (case.grid.shape, case.dose_unit, case.density.max()) == ((2, 10, 11), "Gy/MU", 1)
    assert [part.name for part in run.case.structures] == ["Target", "Organ", "Body", "Ring"]
    assert run.beams.tolist() == [[0, 0], [120, 0], [240, 0]]
    assert_allclose(run.dose.ravel(), dense_matrix(case) @ run.fluence, rtol=1e-12)
    assert [(verdict.goal, verdict.met) for verdict in run.goals] == [("D95% >= 48 Gy", True), ("mean <= 45 Gy", True)]
    assert run.goals[0].value == run.metric("Target", "D95%")
    assert (run.plan.fractions, run.plan.delivery.apertures, run.status) == (25, 6, "converged")
    assert len(run.history) == run.iterations > 0


def test_a_run_of_version_2_opens_whole():
    run = fmoplan.load_run(FIXTURES / "run-v2.h5")
    assert (run.judged_on, run.machine.name, run.targets) == ("final dose", "millennium-120", ("PTV",))
    assert [verdict.value for verdict in run.goals] == [run.metric("PTV", "D95%"), run.metric("Cord", "max")]
    assert run.wishes[0].value == run.metric("Cord", "mean") and run.bands["PTV"].shape[0] == 3
    assert run.goals[0].worst < run.goals[0].value and run.apertures.leaves.shape[1] == 60


def test_arcs_of_version_2_open_whole_as_solved_and_as_read_from_their_rtplan():
    solved, read = (fmoplan.load_run(FIXTURES / f"run-v2-{name}.h5") for name in ("arcs", "rtplan"))
    arcs = list(solved.apertures.control_points(solved.case.beams).values())
    assert [(arc.start, arc.stop) for arc in solved.plan.delivery.arcs] == [(330, 0), (90, 60)]
    assert [arc.mu[-1] for arc in arcs] == pytest.approx([3129.7863, 2120.7714])
    for arc, again, ends in zip(arcs, read.control_points, ([330, 0], [90, 60]), strict=True):
        assert_allclose(arc.angles[[0, -1], 0] % 360, ends)
        assert_allclose(again.angles % 360, arc.angles % 360, atol=1e-6)
        assert_allclose(again.leaves, arc.leaves, atol=1e-5)
        assert_allclose(again.mu, arc.mu, rtol=1e-9)
    assert read.goals[0].value == read.metric("Target", "D50%") == pytest.approx(47.03207)


def test_a_case_with_contours_opens_whole():
    case = fmoplan.load_case(FIXTURES / "case-v1-contours.h5")
    # Two circles of radius 8 mm, at x = -4 and 4, which cross and so are joined.
    points = np.array([[0.0, 0, 0], [11, 0, 4], [13, 0, 0], [0, 7.5, 0], [0, 0, 5]])
    assert case.structure("PTV").shape.contains(points).tolist() == [True, True, False, False, False]
    assert (case.ct_numbers[:, 1] == 3050).sum() == 48 and case.source["dicom"]["frame_of_reference_uid"] == "1.3"


@pytest.mark.usefixtures("blank_pictures")
def test_version_1_still_serves_as_a_warm_start_and_for_reports(tmp_path):
    stored = fmoplan.load_run(RUN)
    plan = fmoplan.load_plan(stored.plan, case=CASE, overrides={"delivery": None})
    assert fmoplan.solve(plan, warm_start=stored).goals_met
    assert command(["report", str(RUN), "-o", str(tmp_path / "report.html")]) == 0


@pytest.mark.parametrize(
    ("name", "value"), [("seconds", "[]"), ("goals", '[{"structure": 1}]'), ("apertures/beam", np.array([7]))]
)
def test_a_run_with_parts_that_do_not_fit_is_refused(tmp_path, name, value):
    path = shutil.copy(RUN, tmp_path)
    with h5py.File(path, "r+") as file:
        del file[name]
        file[name] = value
    with pytest.raises(fmoplan.InputError, match=r"run-v1\.h5"):
        fmoplan.load_run(path)
