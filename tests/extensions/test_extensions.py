"""The extension table of docs/architecture.md, followed to the letter: one new module and one line for each.

The additions go into a copy of the package, and one process runs all the commands on that copy.
"""

import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import jsonschema
import numpy as np
import pydicom
import pytest
import yaml
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from small import dense_matrix, slab

import fmoplan

# The new module, the file that lists its kind, the line to go after, and what to write there.
ADDITIONS = [
    (
        "problem/terms/power.py",
        "problem/terms/__init__.py",
        "TERM_TYPES: dict[str, type[TermType]] = {",
        '"power": __import__("fmoplan.problem.terms.power", fromlist=["Power"]).Power,',
    ),
    ("solvers/descent.py", "solvers/registry.py", "_MODULES = {", '"descent": "descent",'),
    ("formats/dense.py", "formats/registry.py", "IMPORTERS = {", '"dense": "dense",'),
    (
        "solvers/conformal.py",
        "plan/techniques.py",
        "TECHNIQUES = {",
        '"conformal": Technique("conformal", takes_any_fluence=True),',
    ),
]
CASE = slab(beams=4, width=6, height=2, side=12)
MATRIX = dense_matrix(CASE)
REFERENCE = MATRIX @ np.linspace(1000, 1500, 48)
PLAN = {
    "case": "tiny.h5",
    "fractions": 25,
    "structures": {
        "Target": {"objectives": [{"type": "power", "dose": "50 Gy", "a": 3}], "goals": ["D50% >= 40 Gy"]},
        "Organ": {"objectives": [{"type": "power", "dose": 0, "a": 2.5, "weight": 0.01}]},
    },
    "delivery": {"technique": "conformal"},
}
VARIED = "--vary structures.Organ.objectives.0.weight=0.01,3"
COMMANDS = {
    "schema": "schema",
    "help": "import --help",
    "import": "import tiny.h5 -o case.h5 --format dense",
    "info case": "info tiny.h5",
    "init": "init tiny.h5 -o starter.yaml",
    "check": "check -a descent",
    "bad key": "check --set structures.Target.objectives.0.a=1",
    "bad option": "check -a descent --set algorithm.step=1",
    "ideal": "solve -o ideal.h5 --set delivery=null --no-plot",
    "auto": "solve -o auto.h5 --no-plot",
    "descent": "solve -o descent.h5 -a descent --set algorithm.steps=7 --no-plot",
    "stopped": "solve -o stopped.h5 -a descent --time-limit 1e-9 --no-plot",
    "compare": "compare -a auto -a descent --no-plot",
    "boo": "boo --select 3 -o boo.h5 --no-plot",
    "boo descent": "boo --select 3 -o boo-descent.h5 -a descent --no-plot",
    "frontier": f"frontier {VARIED} -a descent --no-plot",
    "batch": "batch --cases tiny.h* --vary algorithm.name=auto,descent -o batch --workers 1 --no-plot",
    "evaluate": "evaluate descent.h5 -o again.h5 --no-plot",
    "reference": "evaluate reference -o reference.h5 --no-plot",
    "info run": "info descent.h5",
    "dvh": "dvh descent.h5 --no-plot",
    "export": "export descent.h5 -o exported",
    "report": "report descent.h5 --no-viewer",
}
RUN_ALL = """
import json, sys
from inputs.commands import command
from fmoplan.support.process import tune_process
if __name__ == "__main__":
    tune_process()
    print(json.dumps({name: vars(command(*line.split(), "--json")) for name, line in json.loads(sys.argv[1]).items()}))
"""


def linked_copy(source, copy, changed):
    """Links to all that is unchanged, so that the kernels that have been compiled serve the copy too."""
    copy.mkdir()
    for path in source.iterdir():
        if any(path in file.parents for file in changed):
            linked_copy(path, copy / path.name, changed)
        elif path not in changed and path.name != "__pycache__":
            (copy / path.name).symlink_to(path)


def extend(copy):
    package = Path(fmoplan.__file__).parent
    linked_copy(package, copy, [package / name for names in ADDITIONS for name in names[:2]])
    for module, listing, opening, line in ADDITIONS:
        (copy / module).write_text((Path(__file__).with_name("added") / Path(module).name).read_text())
        before, after = (package / listing).read_text().split(opening)
        (copy / listing).write_text(f"{before}{opening}\n    {line}{after}")


def write_source(path):
    with h5py.File(path, "w") as file:
        file.attrs.update(origin=CASE.grid.origin, spacing=CASE.grid.spacing)
        file["centres"], file["dose"] = CASE.beams[0].centres, REFERENCE.reshape(CASE.grid.shape)
        for beam in CASE.beams:
            file[f"matrices/{beam.gantry:03.0f}"] = beam.matrix().toarray()
        for structure in CASE.structures:
            file[f"masks/{structure.name}"] = np.isin(np.arange(CASE.voxel_count), structure.voxels)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("extended")


@pytest.fixture(scope="module")
def done(folder):
    extend(folder / "fmoplan")
    write_source(folder / "tiny.h5")
    (folder / "plan.yaml").write_text(yaml.safe_dump(PLAN, sort_keys=False))
    (folder / "run_all.py").write_text(RUN_ALL)
    environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
    arguments = [sys.executable, "run_all.py", json.dumps(COMMANDS)]
    process = subprocess.run(arguments, cwd=folder, env=environment, capture_output=True, text=True)
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


@pytest.fixture(scope="module")
def found(done):
    def result_of(name):
        assert done[name]["status"] == 0, done[name]["stderr"]
        return json.loads(done[name]["stdout"])

    return result_of


def fluence_of(path):
    with h5py.File(path) as file:
        return file["fluence"][()]


def powers(fluence):
    """The plan's objective, worked out here."""
    target, organ = (MATRIX[CASE.structure(name).voxels] @ fluence for name in ("Target", "Organ"))
    return np.mean(np.abs(target - 50) ** 3) + 0.01 * np.mean(organ**2.5)


def test_the_schema_and_the_checks_know_the_new_keys(found, done):
    validator = jsonschema.Draft202012Validator(found("schema"))
    validator.validate(PLAN | {"algorithm": {"name": "descent", "steps": 3}})
    assert not validator.is_valid(PLAN | {"algorithm": {"name": "descent", "steps": 0}})
    assert found("check")["algorithm"] == "descent"
    assert "structures.Target.objectives.0.a" in done["bad key"]["stderr"]
    assert "did you mean 'steps'" in done["bad option"]["stderr"]


def test_the_format_is_detected_wherever_a_case_is_taken(folder, found, done):
    assert "dense" in done["help"]["stdout"]
    assert found("import")["beamlets"] == found("info case")["beamlets"] == 48
    assert_allclose(dense_matrix(fmoplan.load_case(folder / "case.h5")), MATRIX)
    assert "Target" in yaml.safe_load((folder / found("init")["plan"]).read_text())["structures"]
    target = found("reference")["targets"][0]
    assert target["max"] == pytest.approx(REFERENCE[CASE.structure("Target").voxels].max())


def test_the_term_is_minimised(folder, found):
    bounds, options = [(0, None)] * 48, {"maxfun": 5000}
    least = minimize(lambda x: powers(1000 * x), np.ones(48), method="L-BFGS-B", bounds=bounds, options=options).fun
    assert found("ideal")["objective"] == pytest.approx(powers(fluence_of(folder / "ideal.h5")), rel=1e-6)
    assert found("ideal")["objective"] <= 1.001 * least
    assert not any("gEUD" in heading for row in found("dvh")["metrics"] for heading in row)  # its `a` is its own


@pytest.mark.parametrize("name", ["auto", "descent"])
def test_the_technique_delivers_for_any_algorithm(folder, found, name):
    fluence = fluence_of(folder / f"{name}.h5")
    assert found(name)["objective"] == pytest.approx(powers(fluence), rel=1e-6)
    assert found(name)["objective"] > found("ideal")["objective"]
    assert not np.ptp(fluence.reshape(4, -1), axis=1).any()


def test_the_monitor_counts_and_stops_the_algorithm(folder, found):
    assert (found("descent")["iterations"], found("info run")["plan"]["algorithm"]["steps"]) == (7, 7)
    assert (found("stopped")["status"], found("stopped")["iterations"]) == ("time_limit", 1)
    assert not np.ptp(fluence_of(folder / "stopped.h5").reshape(4, -1), axis=1).any()


def test_commands_that_solve_many_times_take_all_four(found):
    compared, jobs = found("compare")["runs"], found("batch")["jobs"]
    assert [run["algorithm"] for run in compared] == [job["algorithm"] for job in jobs] == ["auto", "descent"]
    assert [run["objective"] for run in compared] == pytest.approx([job["objective"] for job in jobs])
    assert len(found("boo")["beams"]) == 3 and found("boo descent")["beams"] == found("boo")["beams"]
    light, heavy = found("frontier")["points"]
    assert found("frontier")["x"]["metric"] == "Organ mean [Gy]" and heavy["x"] < light["x"]


def test_commands_that_read_a_run_take_all_four(folder, found):
    assert found("evaluate")["goals"] == found("descent")["goals"]
    assert found("evaluate")["objective"] == pytest.approx(found("descent")["objective"], rel=1e-6)
    assert found("evaluate")["targets"] == found("descent")["targets"]
    assert not found("export")["skipped"]
    beams = pydicom.dcmread(folder / "exported/RP.fmoplan.dcm").BeamSequence
    assert [(beam.BeamType, beam.NumberOfControlPoints) for beam in beams] == [("STATIC", 2)] * 4
    with (folder / "exported/fluence.csv").open() as table:
        assert [float(row[-1]) for row in list(csv.reader(table))[1:]] == fluence_of(folder / "descent.h5").tolist()
    page = (folder / found("report")["report"]).read_text()
    assert all(word in page for word in ("descent", "conformal", "power", "The leaves of each aperture"))
