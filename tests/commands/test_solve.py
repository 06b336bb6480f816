"""`fmoplan solve` through the installed command."""

import json
import os
import pty
import resource
import signal
import subprocess
import sys
import time

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small import COMMAND, GOALS, dense_matrix, fmoplan, fmoplan_json, slab, write_project

from fmoplan import load_plan, load_run
from fmoplan.cli.main import run as run_in_process

ENDLESS = """\
case: case.h5
structures:
  Target: {prescription: 50, goals: [D95% >= 49 Gy]}
  Organ: {goals: [V2Gy <= 10%]}
algorithm: {name: reweight, sigma: 1e-7, max_rounds: 1000, tolerance: 1e-12}
"""


@pytest.fixture
def project(tmp_path):
    return write_project(tmp_path)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_the_run_file_and_the_json_tell_the_truth(project):
    result = fmoplan_json("solve", "--set", "beams=[144, 0, 288]", cwd=project)
    assert names(project) == ["case.h5", "plan.yaml", "run.dvh.png", "run.h5", "run.log"]
    assert (result["run"], result["algorithm"], result["status"]) == ("run.h5", "auto", "converged")
    assert result["seconds"]["total"] >= result["seconds"]["load"] + result["seconds"]["solve"] > 0
    with h5py.File(project / "run.h5") as file:
        assert (file.attrs["format"], file.attrs["version"]) == ("fmoplan-run", 2)
        beams, fluence, dose = (file[name][()] for name in ("beams", "fluence", "dose"))
    case = slab()
    blocks = np.split(dense_matrix(case), 5, axis=1)
    assert beams.tolist() == [[144, 0], [0, 0], [288, 0]]
    assert dose.shape == case.grid.shape
    assert_allclose(dose.ravel(), np.hstack([blocks[2], blocks[0], blocks[4]]) @ fluence, rtol=1e-12)
    target = np.sort(dose.ravel()[case.structure("Target").voxels])[::-1]
    first = result["goals"][0]
    assert (first["structure"], first["goal"], first["met"]) == ("Target", "D95% >= 49 Gy", True)
    assert first["value"] == target[-(-95 * len(target) // 100) - 1]
    log = (project / "run.log").read_text()
    assert all(part in log for part in ("Resolved plan", "tolerance", "auto added", "relaxation", "solve: "))


def test_earlier_runs_are_set_aside_and_the_fluence_repeats(project, monkeypatch):
    monkeypatch.chdir(project)
    arguments = ["solve", "--no-plot", "--threads", "2"]
    assert run_in_process(arguments) == run_in_process(arguments) == 0
    done = fmoplan(*arguments, cwd=project)
    assert (done.returncode, "3 of 3 goals met" in done.stdout) == (0, True)
    assert "\x1b" not in done.stdout + done.stderr
    assert names(project)[2:] == ["run.1.h5", "run.1.log", "run.2.h5", "run.2.log", "run.h5", "run.log"]
    assert (load_run(project / "run.1.h5").fluence == load_run(project / "run.h5").fluence).all()


@pytest.mark.parametrize("arguments", [["solve"], ["boo", "--select", "5"]])
def test_no_picture_of_another_command_is_lost_or_left_beside_the_wrong_run(project, monkeypatch, arguments):
    monkeypatch.chdir(project)
    for name in ("run.beams.png", "run.difference.png", "x.beams.png", "x.difference.png"):
        (project / name).touch()
    assert run_in_process([*arguments, "--no-plot"]) == run_in_process([*arguments, "--no-plot", "-o", "x.h5"]) == 0
    assert [name for name in names(project) if name.endswith(".png")] == ["run.1.beams.png", "run.1.difference.png"]


@pytest.mark.usefixtures("blank_pictures")
def test_a_missed_goal_gives_status_3_and_the_shortfall(project, monkeypatch, capsys):
    monkeypatch.chdir(project)
    goal = "structures.Organ.goals.0={goal: max <= 1 Gy, priority: 2}"
    assert run_in_process(["solve", "--set", goal, "-o", "out/x.h5"]) == 3
    assert "missed by" in capsys.readouterr().out
    assert names(project / "out") == ["x.dvh.png", "x.h5", "x.log"]
    assert run_in_process(["solve", "-o", "out/x.h5", "--no-plot", "--normalise"]) == 0
    assert names(project / "out") == ["x.h5", "x.log"]
    assert load_run("out/x.h5").metric("Target", "D95%") == pytest.approx(50, rel=1e-5)


@pytest.mark.parametrize("output", ["case.h5", "plan.yaml", ".", "plan.yaml/run.h5"])
def test_an_output_never_replaces_an_input(project, monkeypatch, output):
    monkeypatch.chdir(project)
    before = {path: path.read_bytes() for path in project.iterdir()}
    assert run_in_process(["solve", "-o", output]) == 2
    assert {path: path.read_bytes() for path in project.iterdir()} == before


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.long)])
def test_a_signal_saves_the_best_plan_so_far(tmp_path, number):
    write_project(tmp_path, ENDLESS)
    terminal, stderr = pty.openpty()
    environment = os.environ | {"TERM": "xterm"}
    command = [COMMAND, "solve", "--no-plot", "--json"]
    with subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE, stderr=stderr) as process:
        os.close(stderr)
        shown, deadline = b"", time.monotonic() + 200
        while b"iteration" not in shown and time.monotonic() < deadline:  # the progress line
            shown += os.read(terminal, 4096)
        process.send_signal(number)
        result = json.loads(process.communicate(timeout=60)[0])
    os.close(terminal)
    run = load_run(tmp_path / "run.h5")
    assert (process.returncode, result["status"], run.finished) == (130, "interrupted", False)
    assert run.metric("Target", "mean") > 30


def test_a_full_disk_leaves_the_earlier_file_whole(project):
    assert run_in_process(["solve", str(project / "plan.yaml"), "-o", str(project / "x.h5"), "--no-plot"]) == 0
    before = {path: path.read_bytes() for path in project.iterdir()}

    def limit_file_size():
        resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))

    done = fmoplan("solve", "-o", "x.h5", "--no-plot", cwd=project, preexec_fn=limit_file_size)
    assert (done.returncode, "cannot be written" in done.stderr, "Traceback" in done.stderr) == (1, True, False)
    assert {path: path.read_bytes() for path in project.iterdir()} == before


def test_a_kill_during_a_write_leaves_the_earlier_file_whole(project, monkeypatch):
    monkeypatch.chdir(project)
    run_in_process(["solve", "--no-plot"])
    before = (project / "run.h5").read_bytes()
    script = (
        "import os, fmoplan, fmoplan.run.file as file\n"
        "file.write_geometry = lambda *_: os.kill(os.getpid(), 9)\n"
        "fmoplan.load_run('run.h5').save('run.h5')"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -9
    assert (project / "run.h5").read_bytes() == before


def test_the_resolved_plan_reads_back(project, monkeypatch):
    monkeypatch.chdir(project)
    (project / "plan.yaml").write_text(GOALS + "algorithm: {hot_spot: null}\n")
    run_in_process(["solve", "--no-plot"])
    plan = load_run("run.h5").plan
    assert plan.algorithm.options["hot_spot"] is None
    (project / "again.yaml").write_text(plan.as_yaml())
    assert load_plan("again.yaml").as_data() == plan.as_data()


@pytest.mark.parametrize("arguments", [["--help"], ["info", "case.h5"], ["check"], ["check", "lung"], ["info", "lung"]])
def test_light_commands_load_neither_numba_nor_matplotlib(project, arguments):
    done = fmoplan(*arguments, cwd=project, env=os.environ | {"PYTHONPROFILEIMPORTTIME": "1"})
    loaded = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert done.returncode == 0
    assert "click" in loaded
    assert not loaded & {"numba", "matplotlib"}
