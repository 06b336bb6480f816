"""Plans on cases that have anatomy but no matrix."""

import numpy as np
import pytest
from outside import shared

import fmoplan
from fmoplan.cli.main import run
from fmoplan.formats.openkbp.patient import reference_dose
from fmoplan.metrics.verdicts import judge
from fmoplan.physics.pencil.engine import Engine
from fmoplan.problem.regions import with_plan_structures
from fmoplan.support import cache
from fmoplan.support.shipped import shipped
from fmoplan.workflows.starter.text import starter_plan

RECIPE = """\
voxel: 6
regions:
  BODY: {role: body, shapes: [{cylinder: {radii: [60, 50], length: 60}}]}
  PTV: {role: target, shapes: [{ellipsoid: {radii: [18, 18, 15]}}]}
"""
PLAN = """\
case: phantom.yaml
beams: [0, 120, [240, 20]]
dose: {beamlet: 10 mm, final_voxel: null}
structures:
  PTV: {prescription: 20 Gy, goals: [D95% >= 95%]}
"""


@pytest.fixture
def project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FMOPLAN_CACHE", str(tmp_path / "cache"))
    (tmp_path / "phantom.yaml").write_text(RECIPE)
    (tmp_path / "plan.yaml").write_text(PLAN)
    return tmp_path


def test_dose_writes_the_matrix_that_solve_computes(project):
    assert run(["dose", "-o", "case.h5"]) == 0
    computed, stored = fmoplan.solve(), fmoplan.solve(case="case.h5")
    assert computed.goals_met
    assert (computed.fingerprint, computed.case.dose_unit) == (stored.fingerprint, "Gy/MU")
    assert (computed.fluence == stored.fluence).all()
    assert fmoplan.solve(fmoplan.load_plan(case="case.h5", overrides={"beams": [10, 90]})).beams[:, 0].tolist() == [
        10,
        90,
    ]


def test_beams_are_cached_by_their_inputs(project, monkeypatch):
    first = fmoplan.solve()
    assert len(cache.entries()) == 3
    (project / "phantom.yaml").write_text(RECIPE.replace("[18, 18, 15]", "[24, 18, 15]"))
    assert fmoplan.solve().fingerprint != first.fingerprint
    assert len(cache.entries()) == 6
    (project / "phantom.yaml").write_text(RECIPE)
    monkeypatch.setattr(Engine, "_block", lambda *_: pytest.fail("computed again"))
    assert fmoplan.solve().fingerprint == first.fingerprint


@pytest.mark.parametrize("name", shipped("cases"))
@pytest.mark.long
def test_each_built_in_case_meets_its_example_plan(name):
    assert fmoplan.solve(name).goals_met


@pytest.mark.long
def test_a_real_patient_does_as_well_as_its_reference_dose(tmp_path):
    folder = shared("data/openkbp/pt_201")
    case = fmoplan.load_case(folder)
    (tmp_path / "plan.yaml").write_text(starter_plan(case, str(folder))[0])
    plan = fmoplan.load_plan(
        tmp_path / "plan.yaml", overrides={"dose.beamlet": 15, "dose.voxel": 8, "dose.final_voxel": None}
    )
    reference = judge(plan, with_plan_structures(plan, case), np.ravel(reference_dose(folder)[1]))
    planned = fmoplan.solve(plan)
    assert sum(verdict.met for verdict in planned.goals) >= sum(verdict.met for verdict in reference)
    assert planned.dose.max() <= 1.2 * 70
