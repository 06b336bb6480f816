"""A real Dask scheduler and two workers, started here on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack, contextmanager

import pytest
from batch.watching import summary_of, wait_for, written
from inputs.commands import command, result_of
from small import COMMAND

from fmoplan import load_run

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")

LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")

# Loaded by each worker. While the file `hold` exists, a job waits within its solve, and says which process it is in.
HOLD = """
import os, time
from pathlib import Path
from fmoplan.solvers.base import Monitor

def dask_setup(worker, step=Monitor.step):
    def held_step(self, *arguments, **keywords):
        while len(self.history) == 1 and Path("hold").exists() and not self.is_interrupted():
            Path(f"held-{os.getpid()}").touch()
            time.sleep(0.01)
        step(self, *arguments, **keywords)

    Monitor.step = held_step
"""


# In place of a solve: a job whose limit is under 10 Gy kills its worker.
KILL = """
import os, signal
from fmoplan.workflows.batch import cluster, outcomes

def dask_setup(worker):
    def run_job(job, *_):
        if min(job.varied.values()) < 10:
            os.kill(os.getpid(), signal.SIGKILL)
        return outcomes.JobOutcome("converged")

    cluster.run_job = run_job
"""


@contextmanager
def scheduler_in(folder):
    """Its address, its process, and a way to start its workers."""
    with ExitStack() as stack:

        def start(*arguments):
            arguments = [sys.executable, "-m", "dask", *arguments, *LOOPBACK, "--scheduler-file", "scheduler.json"]
            process = subprocess.Popen(arguments, cwd=folder, stderr=subprocess.DEVNULL)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        def start_worker(preload):
            (folder / "preload.py").write_text(preload)
            limits = ("--no-nanny", "--nthreads", "1", "--memory-limit", "2GB", "--local-directory", "scratch")
            return start("worker", *limits, "--preload", "preload.py")

        scheduler = start("scheduler", "--port", "0")
        wait_for(lambda: (path := folder / "scheduler.json").exists() and path.read_text().rstrip().endswith("}"))
        yield json.loads((folder / "scheduler.json").read_text())["address"], scheduler, start_worker


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with scheduler_in(folder) as (address, _, start_worker):
        yield folder, address, [start_worker(HOLD) for _ in range(2)]


def held_batch(cluster, project):
    """Start six jobs, and return once both workers are in the middle of one."""
    folder, address, workers = cluster
    with distributed.Client(address, set_as_default=False) as client:
        client.wait_for_workers(2, timeout=300)
    for mark in folder.glob("held-*"):
        mark.unlink()
    (folder / "hold").touch()
    arguments = ["batch", "-o", "out", "--no-plot", "--scheduler", address]
    arguments += ["--vary", "structures.Organ.goals.0.limit=20,25,30,35,40,45"]
    batch = subprocess.Popen([COMMAND, *arguments, "--json"], cwd=project, stdout=subprocess.PIPE)
    wait_for(lambda: all((folder / f"held-{worker.pid}").exists() for worker in workers) or batch.poll() is not None)
    return batch, arguments


@pytest.mark.long
def test_ctrl_c_saves_the_running_jobs_and_withdraws_the_rest(cluster, project):
    batch, _ = held_batch(cluster, project)
    batch.send_signal(signal.SIGINT)
    batch.communicate(timeout=300)
    assert batch.returncode == 130
    assert sorted(row["status"] for row in summary_of("out")) == 2 * ["interrupted"] + 4 * ["not_run"]
    assert [load_run(f"out/{name}.h5").finished for name in written("out")] == [False, False]


@pytest.mark.long
def test_every_run_arrives_once_though_a_worker_is_killed(cluster, project):
    folder, _, workers = cluster
    batch, arguments = held_batch(cluster, project)
    os.kill(workers[0].pid, signal.SIGKILL)
    (folder / "hold").unlink()
    found = json.loads(batch.communicate(timeout=300)[0])
    assert batch.returncode == 0
    names = [f"plan__limit={limit}" for limit in range(20, 50, 5)]
    assert [job["job"] for job in found["jobs"]] == [row["job"] for row in summary_of("out")] == names
    assert sorted(first := written("out")) == names
    assert [load_run(job["run"]).goals[2].limit for job in found["jobs"]] == list(range(20, 50, 5))
    assert all(job["reused"] for job in result_of(*arguments)["jobs"])
    assert written("out") == first


@pytest.mark.long
def test_a_job_beyond_its_workers_memory_fails_alone(cluster, project):
    (cluster[0] / "hold").unlink(missing_ok=True)
    large = ("--set", "dose={beamlet: 2, voxel: 2}", "--set", "beams={equispaced: 9}", "--algorithm", "auto")
    done = command("batch", "c-shape", "-o", "out", "--scheduler", cluster[1], *large)
    assert done.status == 1
    assert "its worker's limit is 2.0 GB" in summary_of("out")[0]["error"]


@pytest.mark.long
def test_a_job_that_kills_workers_spares_the_others_and_a_dead_scheduler_is_named(project, tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")  # Dask gives up on all that waited there
    with scheduler_in(tmp_path) as (address, scheduler, start_worker):
        arguments = ["batch", "-o", "out", "--scheduler", address, "--vary", "structures.Organ.goals.0.limit=5,25,30"]
        batch = subprocess.Popen([COMMAND, *arguments], cwd=project, stderr=subprocess.PIPE, text=True)
        for _ in range(2):  # the second dies only once the healthy jobs are done
            start_worker(KILL).wait(300)
        scheduler.kill()
        messages = batch.communicate(timeout=300)[1]
    assert (batch.returncode, "Traceback" in messages) == (1, False)
    ends = [(row["status"], row["error"]) for row in summary_of("out")]
    assert ends == [("failed", "the scheduler has gone"), ("converged", ""), ("converged", "")]


def test_no_scheduler_answers(project):
    with socket.socket() as silent, dask.config.set({"distributed.comm.timeouts.connect": "0.3s"}):
        silent.bind(("127.0.0.1", 0))  # ours, and not listening
        done = command("batch", "-o", "out", "--scheduler", f"tcp://127.0.0.1:{silent.getsockname()[1]}")
    assert (done.status, "no Dask scheduler answers" in done.stderr) == (1, True)
    assert not (project / "out").exists()
