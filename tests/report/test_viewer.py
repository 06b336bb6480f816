"""The report in Chromium, used as a reader would use it."""

import base64
import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
from export.made_runs import made_run
from PIL import Image
from report.inspected_runs import HOLE, ORGAN, STRUCTURES, WARNING, arc, other_ramp, ramp, sampled_run, voxel_run

from fmoplan.report.viewer import data
from fmoplan.workflows.results.report import write_report

playwright = pytest.importorskip("playwright.sync_api")
expect = playwright.expect

FLAGS = "gpu quic background-networking component-update sync"
PATIENCE_MS = 30_000
RUNS = {"voxels": voxel_run(), "points": sampled_run()}
OPEN = (255, 233, 168)


@pytest.fixture(scope="module")
def browser():
    path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if path is None:
        pytest.skip("Chromium is not on PATH")
    expect.set_options(timeout=PATIENCE_MS)
    with playwright.sync_playwright() as driver:
        flags = ["--no-first-run", *(f"--disable-{name}" for name in FLAGS.split())]
        yield driver.chromium.launch(executable_path=path, args=flags)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    path = tmp_path_factory.mktemp("viewer") / "report.html"
    write_report(RUNS, STRUCTURES, path)
    return path


@pytest.fixture(scope="module")
def tab(browser):
    return browser.new_page(viewport={"width": 1100, "height": 900})


@pytest.fixture
def visit(tab):
    """Opens a report. No script may fail, the page's policy may refuse nothing, and no other file may be asked for."""
    faults = []
    listeners = {
        "pageerror": lambda error: faults.append(error),
        "console": lambda message: message.type == "error" and faults.append(message.text),
        "request": lambda asked: asked.is_navigation_request() or asked.url[:5] == "data:" or faults.append(asked.url),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)

    def opened(path):
        tab.goto("about:blank")
        tab.goto(path.as_uri())
        tab.wait_for_selector("#dose.live")
        return tab

    yield opened
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not faults


def drawn(canvas):
    """Rows x columns x RGB, once what was asked for has been drawn."""
    data_url = canvas.evaluate("async canvas => (await new Promise(requestAnimationFrame), canvas.toDataURL())")
    return np.asarray(Image.open(io.BytesIO(base64.b64decode(data_url.split(",")[1]))).convert("RGB")).astype(int)


def middle_of(mask):
    """x to the right and y down."""
    assert mask.any()
    return np.argwhere(mask).mean(axis=0)[::-1] + 0.5


def reading(page):
    """The point, and the doses there."""
    text = page.locator(".planes .readout").inner_text()
    point = re.search(r"x, y, z = (\S+), (\S+), (\S+) mm", text).groups()
    return np.array(point, float), [float(dose) for dose in re.findall(r"([-+]?[\d.]+) Gy", text)]


def show_alone(page, label):
    page.get_by_label("Beside", exact=True).select_option("none")
    page.get_by_label("Run", exact=True).select_option(label)
    expect(page.locator(".pane")).to_have_count(3)


def test_a_missed_goal_leads_to_the_hole_and_the_wheel_leads_away(visit, report):
    page = visit(report)
    show_alone(page, "points")
    page.get_by_role("link", name="Target min >= 40 Gy").click()
    expect(page.locator(".planes .readout")).to_contain_text("Target, coldest13.00 Gy")
    expect(page.locator(".pane").first).to_be_in_viewport()
    assert tuple(reading(page)[0]) == HOLE
    for pane, (axis, step) in zip(page.locator(".pane").all(), ((2, 5), (1, 4), (0, 3)), strict=True):
        canvas = pane.locator("canvas")
        image = drawn(canvas)
        red, _, blue = image[len(image) // 2, image.shape[1] // 2]
        assert blue > red + 50
        canvas.hover()
        page.mouse.wheel(0, -100)
        expect(pane).to_contain_text(f"{'xyz'[axis]} = {HOLE[axis] + step:.1f} mm")
        red, _, blue = drawn(canvas)[len(image) // 2, image.shape[1] // 2]
        assert red > blue + 50
        canvas.press("ArrowDown")
        expect(pane).to_contain_text(f"{'xyz'[axis]} = {HOLE[axis]:.1f} mm13.00 Gy")


def test_every_link_gives_the_number_of_the_run(visit, report):
    page = visit(report)
    for column, run in enumerate(RUNS.values()):
        worst = [run.metric("Target", "min"), run.metric("Target", "max"), *[run.metric(ORGAN, "max")] * 3]
        for link, dose in zip(page.locator(f"#goals td:nth-child({4 + column}) a").all(), worst, strict=True):
            link.dispatch_event("click")
            point, doses = reading(page)
            assert doses[column] == round(dose, 2)
            assert dose == 13 or (ramp, other_ramp)[column](point) == pytest.approx(dose, abs=0.03)
        page.get_by_role("link", name="Patient, hottest").nth(column).dispatch_event("click")
        assert reading(page)[1][column] == round(run.dose.max(), 2)


def test_the_pointer_reads_both_runs_and_their_difference_on_the_sides_that_are_named(visit, report):
    page = visit(report)
    expect(page.locator(".pane")).to_have_count(9)
    # The patient's left, the back and the head are x, y and z.
    for number, rightwards, downwards in (
        (0, (1, 0, 0), (0, 1, 0)),
        (4, (1, 0, 0), (0, 0, -1)),
        (8, (0, 1, 0), (0, 0, -1)),
    ):
        canvas, points = page.locator(".pane canvas").nth(number), []
        box = canvas.bounding_box()
        for x, y in ((-20, 10), (7, 10), (7, 37)):
            canvas.hover(position={"x": box["width"] / 2 + x, "y": box["height"] / 2 + y})
            point, doses = reading(page)
            assert doses == pytest.approx([ramp(point), other_ramp(point), 0.2 * point[0]], abs=0.035)
            points.append(point)
        moves = np.diff(points, axis=0)
        assert moves == pytest.approx(np.linalg.norm(moves[0]) * np.array([rightwards, downwards]), abs=0.21)
    red, _, blue = np.moveaxis(drawn(page.locator(".pane canvas").nth(2))[-70], -1, 0)
    assert np.flatnonzero(blue > red + 20).mean() < len(red) / 2 < np.flatnonzero(red > blue + 20).mean()


def test_each_layer_switches_and_lies_where_its_numbers_are(visit, report):
    page = visit(report)
    show_alone(page, "voxels")
    canvas = page.locator(".pane canvas").first

    def point_under(pixel):
        canvas.hover(position=dict(zip("xy", map(float, pixel), strict=True)))
        return reading(page)

    def added_by(name):
        page.get_by_label(name, exact=True).check()
        changed = (drawn(canvas) != bare).any(axis=2)
        page.get_by_label(name, exact=True).uncheck()
        return changed

    for name in ("Dose wash", "Isodose lines", "Contours", "Crosshair", "47.5 Gy (95% of 50)"):
        page.get_by_label(name, exact=True).uncheck()
    bare = drawn(canvas)
    assert np.ptp(bare, axis=2).max() == 0 and (bare == 128).mean() > 0.3
    assert added_by("Dose wash").mean() > 0.3
    outline = np.argwhere(added_by("Contours"))[:, ::-1]
    corners = [point_under(pixel)[0][:2] for pixel in (outline.min(axis=0) + 2, outline.max(axis=0) - 1)]
    assert np.array(corners) == pytest.approx(np.array([[3.5, -20], [24.5, 4]]), abs=0.6)
    page.get_by_label("Target", exact=True).last.uncheck()
    assert not added_by("Contours").any()
    page.get_by_label("50 Gy (100% of 50)").uncheck()
    page.get_by_label("53.5 Gy (107% of 50)").uncheck()
    page.get_by_label("25 Gy (50% of 50)").uncheck()
    assert not added_by("Isodose lines").any()
    page.get_by_label("Add a line [Gy]").fill("45")
    page.get_by_label("Add a line [Gy]").press("Enter")
    line = added_by("Isodose lines")[250]
    assert ramp(point_under((np.flatnonzero(line)[0] + 1, 250))[0]) == pytest.approx(45, abs=0.06)


def test_the_dvh_gives_the_volumes_of_the_run(visit, report):
    page = visit(report)
    chart = page.locator(".u-over")
    box = chart.bounding_box()
    for share in (0.62, 0.7, 0.72):
        chart.hover(position={"x": share * box["width"], "y": 5})
        level = re.search(r"at least (\S+) Gy", page.locator(".dvh caption").inner_text())[1]
        volumes = [
            (run.metric(name, f"V{level}Gy"), run.metric(name, f"V{level}Gy[cc]"))
            for name in STRUCTURES
            for run in RUNS.values()
        ]
        shown = [re.findall(r"[\d.]+", text) for text in page.locator(".dvh td.number").all_inner_texts()]
        assert np.array(shown, float) == pytest.approx(np.array(volumes), abs=0.0051)
    assert 0 < volumes[1][0] < 100 and chart.bounding_box()["width"] == box["width"]
    chart.hover(position={"x": share * box["width"], "y": (1 - volumes[1][0] / 103) * box["height"]})
    expect(page.locator(".tip")).to_contain_text(f"Target (points): V{level}Gy = {volumes[1][0]:.2f}%")


def test_names_stay_text_and_faults_come_first(visit, report):
    page = visit(report)
    assert page.locator("i").count() == 0 and page.locator(".viewer").get_by_label(ORGAN).count() == 2
    first = page.locator("section").first.inner_text()
    assert WARNING in first and "missed by 27 Gy" in first and RUNS["voxels"].goals[0].shown_reason in first
    assert "table" not in report.read_text().partition("<body>")[2].partition("missed by")[0]


@pytest.mark.usefixtures("blank_pictures")
def test_leaves_play_and_a_thinned_dose_says_so(visit, tmp_path, monkeypatch):
    monkeypatch.setattr(data, "VOLUME_BYTES", 400)
    jaws = np.tile([[-40, -20], [10, 30.0]], (13, 1, 1))
    no_leaves = replace(arc(), jaws=jaws, leaves=np.zeros((13, 0, 2)), leaf_boundaries=np.zeros(0))
    run = replace(RUNS["points"], control_points=(no_leaves, arc(), arc("y")))
    write_report({"arcs": run}, STRUCTURES, tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    expect(page.locator(".planes")).to_contain_text("To keep the file small, the dose")
    page.get_by_role("link", name="Target, coldest").click()
    assert reading(page)[1] == [round(run.metric("Target", "min"), 2)]

    canvas, readout = page.locator(".leaves canvas").first, page.locator(".leaves .readout")
    for beam, order in ((0, 1), (1, 1), (2, -1)):
        page.get_by_label("Beam", exact=True).select_option(index=beam)
        page.get_by_label("Control point", exact=True).fill("10")
        expect(readout).to_contain_text("11 of 13gantry 20.0°couch 10.0°collimator 45.0°100.0 of 144.0 MU")
        page.get_by_label("Control point", exact=True).fill("0")
        image = drawn(canvas)
        millimetres = (middle_of((image == OPEN).all(axis=2)) / len(image) - 0.5) * (100, -100)
        assert millimetres == pytest.approx((-30, 20)[::order], abs=0.5)
    page.get_by_label("Beam", exact=True).select_option(index=1)
    page.get_by_label("Speed").select_option("4×")
    page.get_by_role("button", name="Play").click()
    expect(page.get_by_label("Beam", exact=True)).to_have_value(re.compile("Beam 3"))
    expect(page.get_by_role("button", name="Play")).to_be_visible()
    expect(readout).to_contain_text("13 of 13gantry 30.0°")


@pytest.mark.usefixtures("blank_pictures")
def test_apertures_play_and_a_run_without_a_grid_keeps_its_dvh(visit, tmp_path):
    stepped = made_run(apertures=4)
    stepped.details.update(mu_per_fraction=1234.4, delivery_seconds=87.6)
    bare = replace(
        stepped, case=replace(stepped.case, grid=None, beams=()), dose=0 * stepped.dose.ravel(), apertures=None
    )
    write_report({"bare": bare, "stepped": stepped}, ["Target"], tmp_path / "r.html")
    page = visit(tmp_path / "r.html")
    expect(page.locator(".pane")).to_have_count(3)
    expect(page.locator(".planes")).to_contain_text("no density")
    expect(page.locator(".planes")).to_contain_text("bare has no grid")
    expect(page.locator(".dvh td.number")).to_have_count(2)
    expect(page.locator("table").first).to_contain_text("1,23488")
    first = stepped.apertures.beam.min()
    total = stepped.apertures.weight[stepped.apertures.beam == first].sum()
    expect(page.locator(".leaves .readout")).to_contain_text(f"0.0 of {total:.1f} MU")


def test_the_pictures_show_in_print_and_without_scripts(browser, visit, report):
    page, count = visit(report), report.read_text().count("<img ")
    assert page.locator("#dose img:visible").count() == 0
    page.emulate_media(media="print")
    assert page.locator("img:visible").count() == count >= 4 and page.locator("select:visible").count() == 0
    assert page.locator("details pre").first.evaluate("plan => plan.checkVisibility()")
    assert page.pdf().count(b"/Subtype /Image") >= count
    page.emulate_media(media="screen")
    plain = browser.new_page(java_script_enabled=False)
    plain.goto(report.as_uri())
    assert [image.bounding_box()["height"] > 100 for image in plain.locator("img").all()] == [True] * count
    assert plain.locator("canvas").count() == 0
