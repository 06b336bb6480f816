"""The analytic DVH benchmark of Nelms et al. (2015), through `evaluate`."""

import csv

import pytest
from outside import shared

import fmoplan
from fmoplan.workflows.inputs.cases import load_anatomy

METRICS = ("mean", "D99%", "D95%", "D5%", "D1%", "D0.03cc")


def relative_errors(folder):
    """By structure set, dose file and metric."""
    errors = {}
    for row in csv.DictReader((folder / "analytic.csv").open()):
        case = load_anatomy(folder / row["structures"])
        (name,) = (structure.name for structure in case.structures)
        plan = {"structures": {name: {"goals": [f"{metric} <= 100 Gy" for metric in METRICS]}}}
        run = fmoplan.evaluate(folder / row["dose"], plan, folder / row["structures"])
        found = {metric: verdict.value for metric, verdict in zip(METRICS, run.goals, strict=True)}
        found["volume_cc"] = run.case.volume_cc(run.case.structure(name))
        errors |= {(row["structures"], row["dose"], key): value / float(row[key]) - 1 for key, value in found.items()}
    return errors


@pytest.mark.long
def test_at_most_six_values_are_more_than_3_percent_off():
    errors = relative_errors(shared("data/dicom/nelms-dvh/analytic.csv").parent)
    assert len(errors) == 252
    assert len(off := {key: error for key, error in errors.items() if abs(error) > 0.03}) <= 6, off
