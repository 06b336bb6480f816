"""The machinery of `make bench`, on made-up benchmarks in a copy of the folder."""

import os
import re
import runpy
import shutil
import subprocess
import sys

import pytest
from outside import ROOT

MADE_UP = """
from common import WORK, measure, print_table, public_data, run_named

def broken():
    assert (WORK / "mended").exists(), "not mended"

def lacking():
    public_data("some/patient")

def slow():
    with (WORK / "calls").open("a") as calls:
        calls.write("slow")
    ballast = b"1" * 200_000_000
    run = measure("sleep", [60], limit=0.01)
    print_table("Slow", [{"cut off": run.cut_off, "small": run.peak_bytes < len(ballast) / 2}])
    return False

if __name__ == "__main__":
    run_named(broken, lacking, slow)
"""


@pytest.fixture
def clone(tmp_path, monkeypatch):
    (folder := tmp_path / "clone/benchmarks").mkdir(parents=True)
    for name in ("common", "folders", "run_all", "stopwatch"):
        shutil.copy(ROOT / f"benchmarks/{name}.py", folder)
    for name in [name for name in os.environ if re.match("FMOPLAN_(DATA|SHARED|BENCH)", name)]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("FMOPLAN_BENCH_DIR", str(tmp_path))
    return folder.parent


def test_a_run_goes_on_after_a_failure_and_resumes(clone):
    def bench(*arguments):
        status = subprocess.run([sys.executable, clone / "benchmarks/run_all.py", *arguments]).returncode
        report = (clone / "bench-results.md").read_text()
        return status, re.findall(r"^\| made_up\.\w+ \| ([\w ]+) \|", report, re.MULTILINE), report

    (clone / "benchmarks/made_up.py").write_text(MADE_UP)
    status, outcomes, report = bench()
    assert (status, outcomes) == (1, ["failed", "skipped", "target missed"])
    assert "not mended" in report and "needs some/patient in the data folder" in report

    (clone.parent / "mended").touch()
    status, outcomes, report = bench("--resume")
    assert (status, outcomes) == (0, ["done", "skipped", "target missed"])
    assert (clone.parent / "calls").read_text() == "slow"
    assert "| cut off | small |\n|---|---|\n| True | True |" in report


ON_ONE_CORE = """
import os, time
from common import WORK, run_named

def meet():
    (WORK / f"core-{os.sched_getaffinity(0)}").touch()
    while len(list(WORK.glob("core-*"))) < 2:
        time.sleep(0.01)

if __name__ == "__main__":
    run_named(meet)
"""


@pytest.mark.skipif(len(getattr(os, "sched_getaffinity", lambda _: ())(0)) < 2, reason="needs Linux and two cores")
def test_two_long_benchmarks_run_at_once_each_on_a_core_of_its_own(clone):
    for name in ("arcs", "nelms"):
        (clone / f"benchmarks/{name}.py").write_text(ON_ONE_CORE)
    subprocess.run([sys.executable, clone / "benchmarks/run_all.py"], check=True, timeout=120)
    assert re.findall(r"meet \| (\w+) \| (\d+)", (clone / "bench-results.md").read_text()) == [("done", "1")] * 2


def test_the_data_folder_can_be_named_either_way(clone, monkeypatch):
    def data_folder():
        return runpy.run_path(str(clone / "benchmarks/folders.py"))["DATA"]

    assert data_folder() == clone / "data"
    monkeypatch.setenv("FMOPLAN_SHARED", str(clone / "holder"))
    assert data_folder() == clone / "holder/data"
    monkeypatch.setenv("FMOPLAN_DATA", str(clone / "sets"))
    assert data_folder() == clone / "sets"


def test_the_manual_says_where_to_get_each_set_that_is_asked_for():
    sources = "".join(path.read_text() for part in ("tests", "benchmarks") for path in (ROOT / part).rglob("*.py"))
    asked_for = set(re.findall(r'(?:shared\(f?"data/|public_data\(f?")((?:dicom/)?[\w.-]+)', sources)) - {"some"}
    page = (ROOT / "docs/data.md").read_text()
    assert len(asked_for) > 10 and [name for name in asked_for if f"`{name}" not in page] == []
