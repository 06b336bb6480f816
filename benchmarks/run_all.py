"""`make bench`: run each part of each benchmark in a process of its own, and keep what it prints as Markdown.

A benchmark is a script in this folder; its parts are the functions that it gives to `run_named`. Each part's result
is saved as it ends, so a run that was stopped can be resumed, and one part can be measured again alone.

A race against a peer or the first release has the machine to itself. The other benchmarks are long, and gain little
from a second thread, so they come afterwards, two at a time, each on one core.
"""

import argparse
import ast
import contextlib
import json
import os
import platform
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import deque
from dataclasses import dataclass
from importlib.metadata import version
from itertools import groupby
from pathlib import Path

import psutil
from common import MISSED, QUICK, ROOT, SKIPPED, WORK, work_folder

HERE = ROOT / "benchmarks"
NAME = "bench-results-quick" if QUICK else "bench-results"
REPORT, RECORDS = ROOT / f"{NAME}.md", WORK / NAME
TOOLS = ("run_all", "make_data", "engine_fit", "engine_kernel")
OUTCOMES = {0: "done", MISSED: "target missed", SKIPPED: "skipped"}
FINISHED = (OUTCOMES[0], OUTCOMES[MISSED])
LONGEST_PART = 30 * 60
CORES = sorted(os.sched_getaffinity(0))
# The longest first, so that both cores end together.
ON_ONE_CORE = (
    *("priorities", "scaling", "arcs", "verdicts", "engine_final", "patients", "apertures", "arcs_portpy"),
    *("boo", "attainable", "methods", "engine", "frontier", "relax", "nelms"),
)
SIDE_BY_SIDE = 2


def all_parts():
    """Such as `scaling.wishes`, with the preparations first. A script that names no parts is one itself."""
    parts = []
    for script in sorted(HERE.glob("*.py"), key=lambda path: (path.stem != "prepare", path.stem)):
        if script.stem in TOOLS or '"__main__":' not in (source := script.read_text()):
            continue
        calls = [node for node in ast.walk(ast.parse(source)) if isinstance(node, ast.Call)]
        names = [ast.unparse(part) for call in calls if ast.unparse(call.func) == "run_named" for part in call.args]
        parts += [f"{script.stem}.{name}" for name in names] or [script.stem]
    return parts


def commit():
    try:
        command = ["git", "-C", ROOT, "describe", "--always", "--dirty", "--exclude=*"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stdout.strip()
    except (OSError, subprocess.CalledProcessError):
        return "unknown"


def machine():
    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        processor = next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "numba"))
    return (
        f"{processor}, {len(CORES)} cores, {psutil.virtual_memory().total / 2**30:.0f} GB; "
        f"{platform.system()}, Python {platform.python_version()}, {libraries}"
    )


def benchmark_of(part):
    return part.partition(".")[0]


class Running:
    """A part's process. Its cache of doses starts empty, so that no result depends on which parts came before."""

    def __init__(self, part, cores):
        self.part, self._started = part, time.perf_counter()
        self._record = {"commit": commit(), "machine": machine(), "cores": len(cores), "date": time.strftime("%F %R")}
        self._folder = Path(tempfile.mkdtemp(dir=work_folder("scratch")))
        with (self._folder / "output").open("w") as stdout, (self._folder / "errors").open("w") as stderr:
            self._process = subprocess.Popen(
                [sys.executable, "-u", HERE / f"{benchmark_of(part)}.py", *part.split(".")[1:]],
                env=os.environ | {"FMOPLAN_CACHE": f"{self._folder}/cache"},
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=stderr,
                start_new_session=True,
                preexec_fn=lambda: os.sched_setaffinity(0, cores),
            )

    def result(self):
        """None while it runs within its time."""
        status, seconds = self._process.poll(), time.perf_counter() - self._started
        if status is None and seconds < LONGEST_PART:
            return None
        outcome = "cut off" if status is None else OUTCOMES.get(status, "failed")
        text = (self._folder / "output").read_text().strip()
        if outcome == "failed":
            text += f"\n\n```text\n{(self._folder / 'errors').read_text()[-3000:].strip()}\n```"
        return self._record | {"outcome": outcome, "seconds": seconds, "output": text.strip()}

    def close(self):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._process.pid, signal.SIGKILL)
        self._process.wait()
        shutil.rmtree(self._folder, ignore_errors=True)


@dataclass
class Lane:
    """Some cores, which take one benchmark at a time, since its parts share their files."""

    cores: list[int]
    parts: deque[str]
    running: Running | None = None


def run_in_lanes(parts, cores_of_lanes, on_result):
    waiting = deque(deque(own) for _, own in groupby(parts, benchmark_of))
    lanes = [Lane(cores, deque()) for cores in cores_of_lanes]
    try:
        while waiting or any(lane.running for lane in lanes):
            for lane in lanes:
                if lane.running and (record := lane.running.result()):
                    lane.running.close()
                    on_result(lane.running.part, record)
                    lane.running = None
                if not lane.running and (lane.parts or waiting):
                    lane.parts = lane.parts or waiting.popleft()
                    lane.running = Running(lane.parts.popleft(), lane.cores)
            time.sleep(0.05)
    finally:
        for lane in lanes:
            if lane.running:
                lane.running.close()


def saved(part):
    path = RECORDS / f"{part}.json"
    return json.loads(path.read_text()) if path.exists() else None


def save(part, record):
    RECORDS.mkdir(parents=True, exist_ok=True)
    (unfinished := RECORDS / "unfinished").write_text(json.dumps(record))
    unfinished.replace(RECORDS / f"{part}.json")


def write_report(parts):
    records = {part: record for part in parts if (record := saved(part))}
    lines = ["# Benchmark results", ""]
    if QUICK:
        lines += ["A quick run, at small sizes whatever the titles say. Its figures mean nothing.", ""]
    lines += [f"Machine: {each}.\n" for each in dict.fromkeys(record["machine"] for record in records.values())]
    lines += ["| Part | Outcome | Cores | Seconds | Commit | Started |", "|---|---|---|---|---|---|"]
    for part in parts:
        cells = (
            "{outcome} | {cores} | {seconds:.0f} | {commit} | {date}".format(**records[part])
            if part in records
            else "not run | | | |"
        )
        lines.append(f"| {part} | {cells} |")
    lines += [f"\n## {part}\n\n{record['output']}" for part, record in records.items() if record["output"]]
    REPORT.write_text("\n".join(lines) + "\n")


def forget_earlier_run():
    """The case files go too, so that they are imported by the code that is measured."""
    shutil.rmtree(RECORDS, ignore_errors=True)
    for case in (WORK / "cases").glob("*.h5"):
        case.unlink()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="benchmarks or parts, such as `penalty` or `scaling.wishes`")
    parser.add_argument("--resume", action="store_true", help="keep the parts that have finished")
    arguments, parts = parser.parse_args(), all_parts()
    chosen = parts
    if names := set(arguments.names):
        if unknown := names - {*parts, *map(benchmark_of, parts)}:
            parser.error(f"there is no {', '.join(sorted(unknown))}; the choices are {', '.join(parts)}")
        chosen = [part for part in parts if {part, benchmark_of(part)} & {*names, "prepare.kernels"}]
    elif not arguments.resume:
        forget_earlier_run()
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    def on_result(part, record):
        save(part, record)
        write_report(parts)
        print(f"## {part} ({record['outcome']}, {record['seconds']:.0f} s)\n\n{record['output']}\n", flush=True)

    due = [part for part in chosen if not (arguments.resume and (saved(part) or {}).get("outcome") in FINISHED)]
    run_in_lanes([part for part in due if benchmark_of(part) not in ON_ONE_CORE], [CORES], on_result)
    # Only a whole run has installed the peers and made the cases by now. Two parts must not both try to.
    lanes = [[core] for core in CORES[: 1 if names else SIDE_BY_SIDE]]
    run_in_lanes([part for name in ON_ONE_CORE for part in due if benchmark_of(part) == name], lanes, on_result)
    write_report(parts)
    print(f"Wrote {REPORT}")
    if failed := [part for part in chosen if saved(part)["outcome"] not in OUTCOMES.values()]:
        sys.exit(f"Failed: {', '.join(failed)}")


if __name__ == "__main__":
    try:
        main()
    except KeyboardInterrupt:
        print("\nStopped. `make bench RESUME=1` goes on from this part.", file=sys.stderr)
        sys.exit(130)
