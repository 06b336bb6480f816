"""Small cases for tests, and a way to run the installed command."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse

from fmoplan import Case, Grid, load_plan
from fmoplan.case.file import write_case
from fmoplan.problem.build import build_problem
from fmoplan.workflows.planning.setup import prepare

COMMAND = Path(sys.executable).with_name("fmoplan")

GOALS = """\
case: case.h5
structures:
  Target:
    prescription: 50 Gy
    goals: [D95% >= 49 Gy, max <= 56 Gy]
  Organ:
    goals: [V30Gy <= 30%]
"""


def slab(beams=5, width=8, height=3, side=18, seed=0, scale=1.0):
    """A disc with a Target and an Organ beside it, under blurred, attenuated beams of width x height beamlets."""
    grid = Grid((height, side, side + 1), (-2.5 * side, -2.5 * (side - 1), -2.5 * (height - 1)), (5.0, 5.0, 5.0))
    x, y, z = grid.centres(np.arange(grid.size)).T
    body = np.hypot(x, y) <= 2.5 * side
    shift = np.random.default_rng(seed).uniform(-2, 2, 2)
    target = np.hypot(x - shift[0], y - shift[1]) <= 14
    organ = (np.hypot(x - shift[0], y - 24) <= 10) & ~target & body
    across, up = (5.0 * (np.arange(count) - (count - 1) / 2) for count in (width, height))
    centres = np.array([(u, v) for v in up for u in across])
    angles = [round(360 * k / beams) for k in range(beams)]
    blocks = []
    for angle in np.radians(angles):
        lateral, depth = x * np.cos(angle) + y * np.sin(angle), y * np.cos(angle) - x * np.sin(angle)
        squared = (lateral[:, None] - centres[:, 0]) ** 2 + (z[:, None] - centres[:, 1]) ** 2
        block = (np.exp(-squared / 18) + 0.01 * np.exp(-squared / 200)) * (body * np.exp(-0.005 * depth))[:, None]
        blocks.append(np.where(block > 2e-3, 0.005 * scale * block, 0).astype(np.float32))
    return Case.from_matrix(
        scipy.sparse.csc_array(np.hstack(blocks)),
        {"Target": np.flatnonzero(target), "Organ": np.flatnonzero(organ), "Body": np.flatnonzero(body)},
        beams=[(angle, 0, len(centres)) for angle in angles],
        centres=np.tile(centres, (beams, 1)),
        grid=grid,
        name="slab",
    )


def seeds(count, quick, first=0):
    """Parameters of a test, of which `make test` takes only the first few."""
    return [pytest.param(first + n, marks=() if n < quick else pytest.mark.long) for n in range(count)]


def dense_matrix(case):
    return scipy.sparse.hstack([beam.matrix() for beam in case.beams]).toarray().astype(np.float64)


def write_project(folder, plan=GOALS, case=None):
    """Write case.h5 and plan.yaml."""
    write_case(case or slab(), folder / "case.h5")
    (folder / "plan.yaml").write_text(plan, encoding="utf-8")
    return folder


def fmoplan(*arguments, cwd, **options):
    return subprocess.run([COMMAND, *map(str, arguments)], cwd=cwd, capture_output=True, text=True, **options)


def fmoplan_json(*arguments, cwd, status=0):
    done = fmoplan(*arguments, "--json", cwd=cwd)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)


def problem_of(plan, case):
    setup = prepare(load_plan(plan), case)
    return build_problem(setup.intent, setup.beams, setup.matrices().blocks)
