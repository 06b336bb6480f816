"""Damaged case and run files give a result or a clean error."""

import json
import shutil

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inputs.commands import command, refusal_of
from small import fmoplan, slab, write_project

from fmoplan import solve

WRONG_VALUES = [
    *(-1, 0, 2.5, 2**40, 1e300, np.nan, "", "text", "[]", "{}", "null", "[1]", '[{"a": 1}]', '{"a": "b"}'),
    *(np.zeros(0), np.ones(3), np.ones((2, 2)), -np.ones(3, int), np.full(3, 2**31), h5py.Empty("f"), "group", None),
]


@pytest.fixture(scope="module")
def intact(tmp_path_factory):
    folder = write_project(tmp_path_factory.mktemp("intact"), case=slab(beams=2, width=6, height=1))
    solve(folder / "plan.yaml", time_limit=0.01).save(folder / "run.h5")
    return folder


def places_in(path):
    """Every group, dataset and attribute."""
    with h5py.File(path, locking=False) as file:
        names = ["/"]
        file.visit(names.append)
        return [(name, None) for name in names[1:]] + [(name, key) for name in names for key in file[name].attrs]


def overwrite(path, name, attribute, value):
    with h5py.File(path, "r+") as file:
        holder, key = (file, name) if attribute is None else (file[name].attrs, attribute)
        del holder[key]
        if attribute is None and isinstance(value, str) and value == "group":
            file.create_group(name)
        elif value is not None:
            holder[key] = value


def fresh_copy(folder, name):
    """A new file, since an earlier case may still hold the last one open."""
    (path := folder / f"damaged-{name}").unlink(missing_ok=True)
    return shutil.copy(folder / name, path)


def assert_result_or_refusal(folder, path):
    readers = [("info", path), ("info", path, "--json")]
    if path.name == "damaged-case.h5":
        (folder / "first.yaml").unlink(missing_ok=True)
        readers += [("check", folder / "plan.yaml", "--case", path), ("init", path, "-o", folder / "first.yaml")]
    for arguments in readers:
        done = command(*arguments)
        assert done.status in (0, 2), done.stderr


@settings(max_examples=40)
@given(st.sampled_from(["case.h5", "run.h5"]), st.data())
def test_wrong_contents(intact, name, data):
    path = fresh_copy(intact, name)
    overwrite(path, *data.draw(st.sampled_from(places_in(path))), data.draw(st.sampled_from(WRONG_VALUES)))
    assert_result_or_refusal(intact, path)


@settings(max_examples=40)
@given(st.sampled_from(["case.h5", "run.h5"]), st.integers(0, 2**32))
def test_wrong_bytes(intact, name, seed):
    random, content = np.random.default_rng(seed), np.fromfile(intact / name, np.uint8)
    content[random.choice(np.flatnonzero(content), 4)] = random.integers(0, 256, 4)
    content.tofile(path := fresh_copy(intact, name))
    assert_result_or_refusal(intact, path)


def test_zeros_in_the_heap_of_text_do_not_hang_the_library(project):
    content = bytearray((project / "case.h5").read_bytes())
    start = content.index(b"GCOL") + 64
    content[start : start + 512] = bytes(512)
    (project / "case.h5").write_bytes(content)
    done = fmoplan("info", "case.h5", cwd=project, timeout=120)
    assert (done.returncode, "case.h5: is damaged" in done.stderr) == (2, True)


def test_a_file_that_the_caller_has_open_in_h5py(project):
    with h5py.File("case.h5"):
        assert command("info", "case.h5").status == 0


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("indices", 10**6, "an index outside"),
        ("indices", -1, "an index outside"),
        ("indptr", 10**6, "index pointers"),
        ("data", np.nan, "NaN doses"),
        ("data", -1, "negative"),
    ],
)
def test_a_bad_matrix_never_reaches_a_kernel(project, name, value, message):
    with h5py.File("case.h5", "r+") as file:
        file[f"beams/3/{name}"][5] = value
    assert message in refusal_of("solve")


def linked(file, name, shape):
    file[name] = h5py.ExternalLink("other.h5", name)


def softly_linked(file, name, shape):
    file["elsewhere"] = h5py.ExternalLink("other.h5", "/")
    file[name] = h5py.SoftLink(f"/elsewhere/{name}")


def virtual(file, name, shape):
    layout = h5py.VirtualLayout(shape, np.int32)
    layout[...] = h5py.VirtualSource("other.h5", name, shape)
    file.create_virtual_dataset(name, layout)


def stored_outside(file, name, shape):
    file.create_dataset(name, shape, np.int32, external=[("other.h5", 0, h5py.h5f.UNLIMITED)])


@pytest.mark.parametrize("link", [linked, softly_linked, virtual, stored_outside])
@pytest.mark.parametrize(
    ("source", "name"),
    [
        *(("case.h5", name) for name in ("grid", "beams", "beams/0/indices", "beams/1/centres", "structures/0/voxels")),
        *(("run.h5", name) for name in ("dose", "plan", "history/stage")),
    ],
)
def test_links_to_other_files_are_not_followed(intact, project, source, name, link):
    for copy in ("other.h5", "linking.h5"):
        shutil.copy(intact / source, copy)
    with h5py.File("linking.h5", "r+") as file:
        shape = getattr(file.pop(name), "shape", ()) or (1,)
        link(file, name, shape)
    reader = ("check", "--case") if source == "case.h5" else ("info",)
    assert "not followed" in refusal_of(*reader, "linking.h5")


def test_a_small_file_that_declares_a_huge_array(project, monkeypatch):
    monkeypatch.setenv("FMOPLAN_MEMORY_GB", "2")
    for size, message in ((10**9, "needs 8.0 GB of memory"), (10**12, "larger than the limit")):
        with h5py.File(shutil.copy("case.h5", f"{size}.h5"), "r+") as file:
            file.create_dataset("volumes", (size,), np.float64, chunks=(1000,))
        assert message in refusal_of("info", f"{size}.h5")


@pytest.mark.parametrize("carried", [3, {"structures": [1]}, {"structures": {"Organ": 3}}, {"beams": "x"}])
def test_a_damaged_starter_plan_is_left_out(project, carried):
    overwrite("case.h5", "/", "source", json.dumps({"starter_plan": carried, "starter_notes": 5}))
    assert command("init", "case.h5", "-o", "first.yaml").status == 0
    assert command("check", "first.yaml").status == 0
