from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outside import shared
from scipy.ndimage import binary_opening

from fmoplan.case.structure import Structure
from fmoplan.formats.sources import read_source
from fmoplan.physics.patient.anatomy import patient_voxels, prepare_anatomy
from fmoplan.physics.patient.outline import _opened
from fmoplan.physics.pencil.engine import Engine
from fmoplan.physics.pencil.settings import EngineSettings
from fmoplan.support.errors import InputError


def trunk(x, y, z):
    return (x / 60) ** 2 + ((y + 10) / 40) ** 2 <= 1


@pytest.fixture(scope="module")
def ct(make_case):
    """A fine scan with no body outline: a trunk with a lung, on a thin couch."""

    def density(x, y, z):
        lung, couch = (x - 25) ** 2 + (y + 10) ** 2 < 18**2, (y > 29) & (y < 33)
        return np.where(lung, 0.25, trunk(x, y, z) | couch) + 0.001

    return make_case(
        (30, 140, 200),
        (0.9, 0.9, 2),
        density,
        PTV=lambda x, y, z: (x + 20) ** 2 + (y + 8) ** 2 + (z - 3) ** 2 <= 15**2,
        Speck=lambda x, y, z: np.arange(len(x)) == np.argmin((x - 3) ** 2 + (y - 7) ** 2 + z**2),
        Nerve=lambda x, y, z: ((x - 0.3 * z) ** 2 + (y + 30) ** 2 < 1.5**2) & (np.abs(z) < 25),
        Empty=lambda x, y, z: x > 1000,
    )


def positions(case, name):
    return case.grid.centres(case.structure(name).voxels)


@settings(max_examples=10)
@given(st.none() | st.floats(1.8, 8))
def test_structures_keep_their_volume_and_place(ct, voxel):
    prepared = prepare_anatomy(ct, voxel)
    side = voxel or 3
    assert prepared.grid.spacing == (side, side, side)
    assert prepared.dose_unit == "Gy/MU"
    for before in ct.structures:
        assert prepared.volume_cc(prepared.structure(before.name)) == pytest.approx(ct.volume_cc(before))
    assert positions(prepared, "PTV").mean(axis=0) == pytest.approx((-20, -8, 3), abs=side / 4)
    assert len(positions(prepared, "PTV")) * prepared.grid.voxel_cc == pytest.approx(
        14.14, rel=0.3 if side > 5 else 0.1
    )
    assert np.abs(positions(prepared, "Speck") - positions(ct, "Speck")).max() <= side / 2 + 1
    assert np.ptp(positions(prepared, "Nerve")[:, 2]) >= 48 - 2 * side


@settings(max_examples=10)
@given(st.none() | st.floats(1.8, 12))
def test_preparing_again_changes_nothing(ct, voxel):
    prepared = prepare_anatomy(ct, voxel)
    for again in (None, voxel):
        assert prepare_anatomy(prepared, again).anatomy_fingerprint() == prepared.anatomy_fingerprint()


def test_outline_holds_the_lung_and_leaves_out_the_couch(ct):
    prepared = prepare_anatomy(ct, None)
    body = prepared.structure("BODY")
    assert body.role == "body"
    assert prepared.volume_cc(body) == pytest.approx(np.pi * 60 * 40 * 60 / 1000, rel=0.06)
    assert np.abs(positions(prepared, "BODY")[:, 0]).max() < 63
    assert np.abs(prepared.grid.axes()[0]).max() < 66
    mass = np.pi * (60 * 40 - 0.75 * 18**2) * 60 / 1000
    x, y, _ = prepared.grid.axes()
    couch_in_contact = 4 * 80 * 60 / 1000
    assert mass < prepared.density.sum() * prepared.grid.voxel_cc < mass + couch_in_contact
    assert not prepared.density[:, y > 28][..., np.abs(x) > 48].any()


def test_partly_filled_voxels_count_by_volume(ct):
    target = ct.structure("PTV")
    left = positions(ct, "PTV")[:, 0] > -20
    uneven = replace(target, volumes=np.where(left, 1, 0.01) * ct.grid.voxel_cc, outside_cc=2)
    prepared = prepare_anatomy(replace(ct, structures=(uneven,)), 3)
    assert prepared.volume_cc(prepared.structure("PTV")) == pytest.approx(uneven.volumes.sum() + 2)
    assert positions(prepared, "PTV")[:, 0].min() > -22


def test_coarse_grid_is_cropped_but_keeps_tissue_and_organs_beyond_the_body(make_case):
    case = make_case(
        (20, 40, 50),
        (4, 4, 2.5),
        trunk,
        BODY=lambda x, y, z: trunk(x, y, z) & (np.abs(z) < 10),
        Cord=lambda x, y, z: (np.abs(x) < 4) & (np.abs(y - 50) < 4),
    )
    prepared = prepare_anatomy(case, None)
    assert prepared.grid.spacing == case.grid.spacing
    assert prepared.voxel_count < case.voxel_count / 2
    assert prepared.density.sum() == case.density.sum()
    for name in ("BODY", "Cord"):
        np.testing.assert_allclose(positions(prepared, name), positions(case, name))


def test_a_dose_mask_is_not_the_body_but_a_drawn_outline_is(make_case):
    case = make_case((20, 40, 50), (4, 4, 2.5), trunk, BODY=lambda x, y, z: trunk(x, y, z) & (np.abs(z) < 10))
    tissue = np.count_nonzero(case.density)
    drawn, masked = (prepare_anatomy(replace(case, source={"format": name}), None) for name in ("dicom", "openkbp"))
    assert len(drawn.structure("BODY").voxels) == tissue * 8 / 20
    assert len(masked.structure("BODY").voxels) == len(patient_voxels(drawn)) == tissue


def test_an_arm_apart_from_the_trunk_counts_and_a_solid_couch_does_not(make_case):
    def arm(x, y, z):
        return np.hypot(x - 95, y) < 24

    def density(x, y, z):
        return trunk(x, y, z) | arm(x, y, z) | ((y > 40) & (y < 60))

    case = make_case((4, 40, 64), (4, 4, 4), density, PTV=lambda x, y, z: np.hypot(x, y) < 10)
    prepared = prepare_anatomy(case, None)
    x, y, z = case.grid.centres(np.arange(case.voxel_count)).T
    assert prepared.density.sum() == len(prepared.structure("BODY").voxels) == (trunk(x, y, z) | arm(x, y, z)).sum()


@pytest.mark.parametrize("seed", range(4))
def test_the_opening_agrees_with_scipy(seed):
    generator = np.random.default_rng(seed)
    mask, (rows, columns) = generator.random((3, 14, 17)) < 0.9, generator.integers(1, 6, 2)
    np.testing.assert_array_equal(_opened(mask, rows, columns), binary_opening(mask, np.ones((1, rows, columns))))


def test_body_without_density_is_water(make_case, caplog):
    case = replace(make_case((5, 30, 40), (4, 4, 4), trunk, External=trunk), density=None)
    prepared = prepare_anatomy(case, None)
    assert [part.role for part in prepared.structures] == ["body"]
    np.testing.assert_array_equal(np.flatnonzero(prepared.density == 1), prepared.structures[0].voxels)
    assert "taken to be water" in caplog.text


@pytest.mark.parametrize("patient", ["pt_1", "pt_201"])
@pytest.mark.long
def test_every_target_voxel_of_a_real_patient_gets_dose(patient):
    case = prepare_anatomy(read_source(shared(f"data/openkbp/{patient}")), None)
    assert prepare_anatomy(case, None).anatomy_fingerprint() == case.anatomy_fingerprint()
    targets = np.concatenate([part.voxels for part in case.structures if part.role == "target"])
    engine = Engine(case, targets, EngineSettings(10), targets)
    dose = sum(engine.beam(gantry, 0).matrix().sum(axis=1) for gantry in range(0, 360, 72))
    assert dose.min() > 0.5 * np.median(dose)


@pytest.mark.parametrize(
    ("change", "voxel", "message"),
    [
        (lambda case: case, 0, "voxel size"),
        (lambda case: case, float("nan"), "voxel size"),
        (lambda case: replace(case, density=None), None, "neither a density nor a body"),
        (lambda case: replace(case, density=None, grid=None), None, "no voxel grid"),
        (lambda case: replace(case, density=0 * case.density, structures=(Structure("A", [0]),)), None, "only air"),
    ],
)
def test_bad_input_is_named(ct, change, voxel, message):
    with pytest.raises(InputError, match=message):
        prepare_anatomy(change(ct), voxel)
