"""The manual: its examples run, its README prints what it says, and its links lead somewhere."""

import re
import shlex
import sys
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from outside import ROOT

import fmoplan
from fmoplan.cli.main import run
from fmoplan.physics.pencil.engine import Engine
from fmoplan.physics.phantoms import recipes
from fmoplan.physics.superposition import engine
from fmoplan.problem import regions
from fmoplan.solvers.base import Monitor, Stopped
from fmoplan.workflows.final import anatomy

sys.path.append(str(ROOT))
from docs.redraw.examples import BLOCK, PAGES, steps_of

README, INDEX = ROOT / "README.md", ROOT / "docs/README.md"
TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}
ROW = re.compile(r"^(\S+) +(.+?) +(\d+) +([\d.]+)(?: Gy|%)(?: +(met|missed.*))?$", re.MULTILINE)
MOST_ITERATIONS = 6

# What `make_coarse` cannot reach: the number of candidates, an arc's control points, and a batch's other processes.
SMALLER = {
    "boo": "--candidates 4 --select 2 --set candidates.swaps=1",
    "solve arcs.yaml": "--set delivery.dose_step=18 --set delivery.arcs=1",
    "batch": "--workers 1 --no-plot --set machine=null --set 'dose={voxel: 14, beamlet: 25, final_voxel: null}'",
}


def name_of(page):
    return page.relative_to(ROOT).as_posix()


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("FMOPLAN_CACHE", str(tmp_path / "cache"))
    return tmp_path


def stop_early(monitor):
    """On coarse voxels the examples' goals conflict, which would take hundreds of iterations to settle."""
    if len(monitor.history) >= MOST_ITERATIONS:
        raise Stopped("time_limit")


def make_coarse(monkeypatch):
    load, start = recipes.load_recipe, Engine.__init__

    def coarse_engine(self, case, targets, settings, *rest):
        start(self, case, targets, replace(settings, beamlet=25.0), *rest)

    monkeypatch.setattr(recipes, "load_recipe", lambda path, voxel=None: load(path, 10.0))
    monkeypatch.setattr(anatomy, "DEFAULT_VOXEL", 10.0)
    monkeypatch.setattr(regions, "JUDGED_POINTS", 2000)
    monkeypatch.setattr(regions, "_REPORTED_POINTS", 1000)
    monkeypatch.setattr(engine, "_FINE_PITCH_RANGE", (6.0, 6.0))
    monkeypatch.setattr(Monitor, "check", stop_early)
    monkeypatch.setattr(Engine, "__init__", coarse_engine)


def write_cort(folder):
    """The built-in C-shape, in CORT's layout and with its names."""
    assert run(["dose", "c-shape", "--set", "beams.equispaced=5", "-o", "made.h5"]) == 0
    case = fmoplan.load_case("made.h5")
    folder.mkdir()
    for beam in case.beams:
        matrix = scipy.sparse.csc_matrix(beam.matrix(), dtype=np.float64)
        scipy.io.savemat(folder / f"Gantry{beam.gantry:g}_Couch0_D.mat", {"D": matrix})
    for part in case.structures:
        name = part.name.replace("PTV", "OuterTarget")
        scipy.io.savemat(folder / f"{name}_VOILIST.mat", {"v": part.voxels[:, None] + 1.0})


def arguments_of(step):
    program, *arguments = shlex.split(step.text, comments=True)
    assert program == "fmoplan"
    return arguments


@pytest.mark.parametrize("page", [page for page in PAGES if steps_of(TEXTS[page])], ids=name_of)
@pytest.mark.usefixtures("blank_pictures")
def test_the_examples_run(page, folder, monkeypatch, capsys):
    make_coarse(monkeypatch)
    if page.name == "tutorial-cort.md":
        write_cort(folder / "TG119")
    for step in steps_of(TEXTS[page]):
        assert not step.shown or TEXTS[page][step.shown], "its output is empty: run `make docs`"
        if step.kind == "file":
            step.write_into(folder)
        elif step.kind == "python":
            exec(step.text, {})
        else:
            more = " ".join(text for start, text in SMALLER.items() if step.text.startswith(f"fmoplan {start}"))
            assert run(arguments_of(step) + shlex.split(more)) in (0, 3), f"{step.text}\n{capsys.readouterr().err}"


def test_the_readme_prints_the_verdicts_that_it_shows(folder, capsys):
    plan, solve = steps_of(TEXTS[README])[:2]
    plan.write_into(folder)
    assert fmoplan.load_plan("plan.yaml").as_data() == fmoplan.load_plan("c-shape").as_data(), "`make run` solves it"

    assert run([*arguments_of(solve), "--threads", "1"]) == 0
    printed, shown = capsys.readouterr().out, TEXTS[README][solve.shown]
    rows, rows_shown = ROW.findall(printed), ROW.findall(shown)
    verdicts = [row[4] for row in rows if row[4]]
    assert set(verdicts) == {"met"} and f"{len(verdicts)} of {len(verdicts)} goals met" in shown
    assert [row[:3] + row[4:] for row in rows] == [row[:3] + row[4:] for row in rows_shown]
    assert [float(row[3]) for row in rows] == pytest.approx([float(row[3]) for row in rows_shown], rel=0.03)
    assert re.search("^Judged on .*", printed, re.MULTILINE)[0] in shown


def links_of(page):
    return re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", BLOCK.sub("", TEXTS[page]))


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_and_the_files_that_are_named_exist(page):
    for target, anchor in links_of(page):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings], anchor
    for file in re.findall(r"\b(?:tests|benchmarks)/[\w/]+\.py", TEXTS[page]):
        assert (ROOT / file).exists(), file


def test_the_index_lists_every_page_and_every_picture_is_shown():
    assert {target for target, _ in links_of(INDEX)} == {page.name for page in PAGES} - {INDEX.name}
    shown = {(page.parent / target).resolve() for page in PAGES for target, _ in links_of(page)}
    assert set((ROOT / "docs/pictures").iterdir()) <= shown


def test_no_example_uses_a_private_module():
    for page, text in TEXTS.items():
        used = re.findall(r"(?<![\w./])fmoplan\.(\w+)", text)
        assert set(used) <= set(fmoplan.__all__), name_of(page)
