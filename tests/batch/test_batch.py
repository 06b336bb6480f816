import os
import re
import shutil
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from batch.watching import summary_of, wait_for, written
from hypothesis import given
from hypothesis import strategies as st
from inputs.commands import refusal_of, result_of
from small import COMMAND, GOALS, fmoplan, slab

from fmoplan import load_run, solve
from fmoplan.case.file import write_case
from fmoplan.delivery.machine import built_in_machines
from fmoplan.workflows.batch import jobs
from fmoplan.workflows.batch.jobs import Request, make_jobs
from fmoplan.workflows.batch.names import distinct_names

LIMIT = "structures.Organ.goals.0.limit"


def solved_now(*arguments, status=0):
    found = result_of("batch", "-o", "out", *arguments, status=status)
    return [job["job"] for job in found["jobs"] if job["run"] and not job["reused"]]


def test_plans_by_cases_by_values_through_the_installed_command(project):
    for patient in ("p 1", "p2"):
        write_case(slab(seed=len(patient)), project / "cases" / patient / "case.h5")
    (project / "typo.yaml").write_text(GOALS.replace("Target", "Targt"))
    arguments = ("plan.yaml", "typo.yaml", "--cases", "cases/*/case.h5", "--vary", f"{LIMIT}=25,35", "--threads", 1)
    done = fmoplan("batch", *arguments, "-o", "my runs", "--no-plot", cwd=project)
    assert done.returncode == 1, done.stderr
    assert "4 of 8 jobs done (0 earlier), 0 with a missed goal; 4 failed" in done.stdout
    rows = summary_of("my runs")
    names = [f"plan__{case}_case__limit={limit}" for case in ("p_1", "p2") for limit in (25, 35)]
    assert [row["job"] for row in rows[:4]] == sorted(written("my runs"), key=names.index) == names
    assert all(row["status"] == "failed" and "typo.yaml:3: structures.Targt" in row["error"] for row in rows[4:])
    for row in rows[:4]:
        run = load_run(project / "my runs" / row["run"])
        assert (row["status"], row["goals_met"], run.goals[2].limit) == (run.status, "3", float(row[LIMIT]))
        assert float(row["Organ V30Gy [%]"]) == run.metric("Organ", "V30Gy")
        assert float(row["seconds"]) > 0
    assert np.array_equal(run.fluence, solve(run.plan, row["case"], threads=1).fluence)


@pytest.mark.usefixtures("in_process")
def test_a_second_call_does_only_what_is_missing_or_changed(project, monkeypatch):
    def again(*options, values="25,35"):
        return solved_now("--no-plot", "--vary", f"{LIMIT}={values}", *options)

    both = ["plan__limit=25", "plan__limit=35"]
    assert again() == both
    first, rows = written("out"), summary_of("out")
    (project / "plan.yaml").write_text(f"# respelt\n{GOALS.replace('49 Gy', '4900cGy')}algorithm: {{method: auto}}")
    assert (again("--time-limit", 500), written("out"), summary_of("out")) == ([], first, rows)
    assert again(values="45,25,35") == ["plan__limit=45"]
    Path("out/plan__limit=25.h5").unlink()
    assert again() == both[:1]
    shutil.copy("out/plan__limit=25.h5", "out/plan__limit=35.h5")
    assert again() == both[1:]
    Path("out/.receipts/plan__limit=25.json").write_text("[")
    assert again() == both[:1]
    write_case(slab(seed=1), project / "case.h5")
    assert again() == both
    monkeypatch.setattr(jobs, "__version__", "99")
    assert again() == both
    assert again("--set", "fluence.ridge=1e-12") == both


def test_a_changed_machine_file_makes_another_job(project):
    def job_with(name):
        shutil.copyfile(built_in_machines()[name], project / "linac.yaml")
        return make_jobs(Request([Path("plan.yaml")], Path("out"), overrides={"machine": "linac.yaml"}))[0].fingerprint

    assert job_with("hd-120") == job_with("hd-120") != job_with("agility")


@pytest.mark.usefixtures("in_process")
def test_a_missing_picture_is_drawn_without_solving_again(project):
    assert solved_now("--no-plot") == ["plan"]
    assert solved_now() == []
    assert Path("out/plan.dvh.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("in_process")
def test_missed_goals_and_time_limits(project):
    stopped = ("--no-plot", "--time-limit", 1e-9)
    assert (solved_now(*stopped, status=3), solved_now(*stopped, status=3)) == (["plan"], [])
    assert summary_of("out")[0]["status"] == "time_limit"
    assert solved_now("--no-plot") == ["plan"]


@pytest.mark.usefixtures("in_process")
def test_writing_beside_the_cases_neither_overwrites_nor_finds_itself(project):
    for _ in range(2):
        found = result_of("batch", "--cases", "*.h5", "-o", ".", "--no-plot")
        assert [job["job"] for job in found["jobs"]] == ["plan__case"]
    shutil.copy("plan.yaml", "case.yaml")
    assert "not overwritten" in refusal_of("batch", "case.yaml", "-o", ".")


@pytest.mark.usefixtures("in_process")
def test_a_spreadsheet_runs_nothing_from_the_summary(project):
    Path("=1+1.yaml").write_text(GOALS + "  =Ring: {define: Organ, goals: max <= 99}")
    solved_now("=1+1.yaml", "--no-plot")
    (row,) = summary_of("out")
    assert (row["job"], row["plan"]) == ("1_1", "'=1+1.yaml")
    assert "'=Ring max [Gy]" in row


@pytest.mark.parametrize("number", [signal.SIGINT, pytest.param(signal.SIGTERM, marks=pytest.mark.long)])
def test_a_signal_keeps_what_is_done(project, number):
    arguments = [COMMAND, "batch", "-o", "out", "--no-plot", "--vary", f"{LIMIT}={','.join(map(str, range(20, 99)))}"]
    arguments += ["--workers", "2" if number == signal.SIGINT else "1"]
    batch = subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.PIPE, start_new_session=True)
    wait_for(lambda: list(project.glob("out/.receipts/*.json")) or batch.poll() is not None)
    os.killpg(batch.pid, number)  # to the workers too, as a terminal sends it
    _, errors = batch.communicate()
    assert (batch.returncode, b"Traceback" in errors) == (130, False)
    statuses = {row["job"]: row["status"] for row in summary_of("out")}
    assert {"converged", "not_run"} <= set(statuses.values()) <= {"converged", "interrupted", "not_run"}
    assert {name: load_run(f"out/{name}.h5").status for name in written("out")} == {
        name: status for name, status in statuses.items() if status != "not_run"
    }
    receipts = {path.stem for path in project.glob("out/.receipts/*.json")}
    assert receipts == {name for name, status in statuses.items() if status == "converged"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--vary", "fluence.rigde=1,2"), "plan.yaml with --vary: fluence.rigde: unknown key; did you mean 'ridge'?"),
        (("--vary", "fluence.ridge"), "dotted.key=value,value"),
        (("--cases", "patients/*"), "no case matches"),
        (("--cases", "case.h5", "case.h5"), "put the pattern of --cases in quotes"),
        (("--cases", "case.h5", "--case", "case.h5"), "cannot go with --case"),
        (("a.yaml", "b.yaml", "--vary", f"fractions={','.join(map(str, range(5001)))}"), "limit of 10,000"),
        (("missing.yaml",), "no such plan file"),
        (("--workers", 2, "--scheduler", "tcp://127.0.0.1:0"), "cannot go with --scheduler"),
        (("--scheduler", ""), "the address is empty"),
        (("-o", "plan.yaml"), "is not a folder"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_bad_input_writes_nothing(project, arguments, message):
    assert message in refusal_of("batch", "-o", "out", *arguments)
    assert not Path("out").exists()


labels = st.sampled_from(["a", "A", "a b", "a/b", "../..", "", "-rf", ".hidden", "é" * 200, "x=$(y)"]) | st.text()


@given(st.lists(st.lists(labels, min_size=1, max_size=3).map(tuple), unique=True, max_size=8))
def test_names_are_safe_and_distinct(parts):
    names = distinct_names(parts, parts)
    assert len({name.casefold() for name in names}) == len(parts)
    assert all(re.fullmatch(r"\w[\w.=+-]*", name) and len(name.encode()) < 200 for name in names)
