import base64
import json
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from export.made_runs import PLAN, made_run, placed
from matplotlib.backends.backend_agg import FigureCanvasAgg
from small import fmoplan_json, slab

from fmoplan.case.grid import Grid
from fmoplan.case.structure import Structure
from fmoplan.cli.main import run as command
from fmoplan.problem.fluence_maps import FluenceMap
from fmoplan.report.aperture_count import aperture_count_figure
from fmoplan.report.beams_eye import aperture_figures, fluence_figures
from fmoplan.report.dose_wash import dose_wash_figure
from fmoplan.report.figures import render
from fmoplan.workflows.results.report import write_report

pytestmark = pytest.mark.filterwarnings("error")

MARKUP = '<i class="x">$\\é$ & co</i>'
STEPS = [{"apertures": n, "objective": 9 / n, "goals_met": n // 3} for n in range(1, 7)]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.texts = set(), [], []
        self.feed(path.read_text(encoding="utf-8"))
        self.text = "\n".join(self.texts)
        self.images = [link for link in self.links if not link.startswith("#")]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for key, value in attributes if key in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def pixels(figure):
    """Red, green and blue, with row 0 at the bottom as in display coordinates."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int)


def test_the_command_writes_a_page_that_stands_alone_and_its_pictures(tmp_path):
    plan = PLAN.replace("  Organ:", "    tcp: {tcd50: 30, gamma50: 2}\n  Organ:\n    ntcp: {td50: 20, m: 0.2, n: 0.5}")
    run = made_run(plan=plan, apertures=6, details={"by_aperture_count": STEPS})
    run.save(tmp_path / "my run.h5")
    found = fmoplan_json(
        "report", "my run.h5", "--pictures", "p", "--picture-format", "svg", "--no-viewer", cwd=tmp_path
    )
    names = ["dvh", "dose", "fluence", "apertures", "aperture-count", "directions", "convergence"]
    assert found == {"report": "my run.html", "pictures": [f"p/{name}.svg" for name in names]}
    assert all("<svg" in (tmp_path / path).read_text() for path in found["pictures"])
    page = Page(tmp_path / "my run.html")
    assert len(page.images) == len(names) and not {"script", "link"} & page.tags
    assert all(base64.b64decode(each.removeprefix("data:image/png;base64,"))[1:4] == b"PNG" for each in page.images)
    for verdict in run.goals:
        assert verdict.goal in page.texts and f"{verdict.shown_value}, {verdict.shown_outcome}" in page.texts
    expected = {"2 of 3", "NTCP [%]", "TCP [%]", f"{run.metric('Organ', 'gEUD(2)'):.2f}", run.fingerprint}
    assert expected | {f"{run.apertures.weight.sum():,.2f}"} <= set(page.texts)


@pytest.mark.usefixtures("blank_pictures")
def test_runs_that_lack_things_and_names_with_markup(tmp_path):
    case = slab()
    structures = tuple(replace(part, name=MARKUP) if part.name == "Organ" else part for part in case.structures)
    beams = tuple(replace(beam, centres=None) for beam in case.beams)
    bare = replace(case, name=MARKUP, grid=None, beams=beams, structures=structures)
    stopped = made_run(bare, PLAN.replace("Organ", json.dumps(MARKUP)), status="time_limit", notes=(MARKUP,))
    flat = made_run(placed(slab(height=1)), "structures: {Body: {}}", details={"physical": False})
    runs = {f"../{MARKUP}": stopped, "zero": replace(flat, dose=0 * flat.dose, fluence=0 * flat.fluence, history=())}
    pictures = write_report(runs, ["Target", MARKUP, "Body"], tmp_path / "r.html", tmp_path / "p")
    assert {path.parent for path in pictures} == {tmp_path / "p"} and len(set(pictures)) == 6
    page = Page(tmp_path / "r.html")
    assert "i" not in page.tags and MARKUP in page.texts
    for words in ("no grid", "no beamlet positions", "time limit (unfinished)", "negative fluence"):
        assert words in page.text
    assert page.texts.count("largest weight [weight units]") == page.texts.count("largest weight [MU]") == 1


@pytest.mark.parametrize(
    "options",
    [
        ["-o", "run.h5"],
        ["--pictures", "run.h5"],
        ["--pictures", "run.html"],
        ["--picture-format", "pdf"],
        ["-s", "Nothing"],
        ["run.h5", "absent.h5"],
    ],
)
def test_bad_input_is_refused_and_nothing_is_written(tmp_path, monkeypatch, options):
    monkeypatch.chdir(tmp_path)
    made_run().save("run.h5")
    assert command(["report", *options]) == 2
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def test_dose_and_outline_appear_on_the_side_that_the_letters_name():
    """A hot block with its outline lies to the patient's left, front and head of a lukewarm one."""
    grid = Grid((21, 23, 25), (-40, -30, 100), (3, 4, 5))
    dose, index = np.zeros(grid.shape), np.arange(grid.size).reshape(grid.shape)
    dose[:], dose[12:19, 3:9, 15:22] = 20, 50
    structures = (Structure("Target", index[12:19, 3:9, 15:22]),)
    run = made_run(plan="structures: {Target: {prescription: 50}}")
    run = replace(run, case=replace(run.case, voxel_count=grid.size, grid=grid, structures=structures), dose=dose)
    figure = dose_wash_figure(run, grid, ["Target"], 50)
    image = pixels(figure)
    planes = {"Axial": ("L", "A", "RP"), "Coronal": ("L", "S", "RI"), "Sagittal": ("A", "S", "PI")}
    for axes, (name, (*near, far)) in zip(figure.axes, planes.items(), strict=False):
        assert axes.get_title().startswith(name)
        (left, bottom), (right, top) = axes.bbox.get_points().astype(int)
        red, green, blue = np.moveaxis(image[bottom:top, left:right], -1, 0)
        hot = np.argwhere((red > 100) & (red < 150) & (green < 50) & (blue < 50)).mean(axis=0)[::-1]
        hot += (left, bottom)
        letters = {text.get_text(): text.get_window_extent().get_points().mean(axis=0) for text in axes.texts}
        for close, distant in zip(near, far, strict=True):
            assert np.linalg.norm(hot - letters[close]) < 0.8 * np.linalg.norm(hot - letters[distant])
        assert letters[near[1]][1] > letters[far[1]][1]
        outline = axes.collections[-1].get_paths()[0].get_extents(axes.transData)
        np.testing.assert_allclose(outline.get_points().mean(axis=0), hot, atol=2)


@pytest.mark.parametrize("leaf_axis", "xy")
def test_an_aperture_and_its_fluence_are_drawn_open_at_the_open_beamlets(leaf_axis):
    run = made_run(placed(slab(beams=1, height=5)), apertures=1, leaf_axis=leaf_axis)
    assert 0 < np.count_nonzero(run.fluence) < len(run.fluence)
    for figure in (*aperture_figures(run), *fluence_figures(run, [FluenceMap.of(run.case.beams[0])])):
        image = pixels(figure)
        x, y = figure.axes[0].transData.transform(run.case.beams[0].centres).astype(int).T
        assert np.array_equal(image[y, x, 1] > 200, run.fluence > 0)
        assert np.corrcoef(x, run.case.beams[0].centres[:, 0])[0, 1] > 0.99
        assert np.corrcoef(y, run.case.beams[0].centres[:, 1])[0, 1] > 0.99


def test_every_one_of_many_beams_and_apertures_is_shown():
    run = made_run(placed(slab(beams=32)), apertures=100)
    assert [len(figure.axes[0].texts) for figure in aperture_figures(run)] == [60, 40]
    maps = [FluenceMap.of(beam) for beam in run.case.beams]
    assert [len(figure.axes[0].images) for figure in fluence_figures(run, maps)] == [30, 2]


def test_quality_is_drawn_against_the_count_and_the_ideal():
    run = made_run(details={"by_aperture_count": STEPS[::-1], "ideal_objective": 1.1, "ideal_goals_met": 3})
    figure = aperture_count_figure(run)
    objective, goals = figure.axes
    assert objective.get_yscale() == "log" and b"mathdefault" not in render(figure, "svg")
    assert objective.lines[0].get_xydata().tolist() == [[n, 9 / n] for n in range(1, 7)]
    assert (objective.lines[1].get_ydata()[0], goals.lines[1].get_ydata()[0]) == (1.1, 3)
