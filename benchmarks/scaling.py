"""Time and memory at 1, 3 and 10 times the usual number of voxels. Needs about 10 GB of memory and 4 GB of disk.

goals       TG-119's goals on the c-shape, from a case file; also with seven times the beamlets
wishes      a wish-list of four stages on the prostate, from a case file
final_dose  `evaluate` of a plan for the lung example
arcs        two arcs for the lung example, with both the search's and the final dose's voxels finer
"""

import math

from common import COARSE, FMOPLAN, QUICK, goals_met, measure, print_table, run_named, sized, work_folder

# isort: split
import yaml

import fmoplan

FOLDER = work_folder("scaling")
SIZES = sized((1, 3, 10), (1, 3))
USUAL_FINAL_VOXEL, TIME_LIMIT = sized(2.0, 8.0), 660
NOISE = 1.1
"""Time and memory may seem to outgrow the work by this factor."""

GOALS = {
    "case": "c-shape",
    "beams": {"equispaced": 9},
    "dose": {"beamlet": 5},
    "structures": {
        "PTV": {"prescription": 50, "goals": ["D95% >= 50 Gy", "D10% <= 55 Gy"]},
        "Core": {"goals": ["D5% <= 25 Gy"]},
        "BODY": {"goals": ["max <= 60 Gy"]},
    },
}
WISHES = {
    "case": "prostate",
    "beams": {"equispaced": 7},
    "dose": {"beamlet": 10},
    "structures": {
        "PTV_Prostate": {"prescription": 78, "goals": ["D98% >= 95%", "max <= 107%"]},
        "PTV_Nodes": {"prescription": 56, "goals": ["D95% >= 95%"]},
        "Rectum": {"goals": ["V70Gy <= 15%", {"minimise": "mean", "priority": 2}]},
        "Bladder": {"goals": [{"minimise": "mean", "priority": 3}]},
        "Bowel": {"goals": [{"minimise": "mean", "priority": 4}]},
        "PenileBulb": {"goals": [{"minimise": "mean", "priority": 5}]},
        "BODY": {"goals": ["max <= 107%"]},
    },
}


def voxel_side(case, size):
    """That of a cube, for `size` times as many voxels as the case's recipe has."""
    usual = math.prod(fmoplan.load_case(case).grid.spacing)
    return round((sized(usual, 1000) / size) ** (1 / 3), 3)


def finer(case, size):
    return ["--set", f"dose.voxel={voxel_side(case, size)}", *["--set", "dose.beamlet=20"] * QUICK]


def timed(*arguments):
    return measure(FMOPLAN, *arguments, "--no-plot", "--json", "-o", FOLDER / "run.h5", limit=TIME_LIMIT)


def growth(title, unit, runs):
    """Each run is its work, its measurements and further cells. Returns whether neither cost outgrows the work."""
    (usual_work, usual, _), rows, holds = runs[0], [], True
    for work, run, cells in runs:
        grown = work / usual_work, run.seconds / usual.seconds, run.peak_bytes / usual.peak_bytes
        holds &= not run.cut_off and max(grown[1:]) <= NOISE * grown[0]
        rows.append(
            {unit: f"{work:,}", "seconds": f"cut off at {TIME_LIMIT}" if run.cut_off else run.seconds}
            | {"peak GB": run.peak_bytes / 1e9, "growth of work": f"{grown[0]:.1f}"}
            | {"of time": f"{'over ' * run.cut_off}{grown[1]:.1f}", "of memory": f"{grown[2]:.1f}"}
            | cells
            | ({} if run.cut_off else outcome(run.json))
        )
    print_table(f"{title}: whole commands", rows)
    return holds


def outcome(result):
    cells = {"goals met": goals_met(result)}
    cells |= {f"{wish['structure']} {wish['wish']}": wish["value"] for wish in result["wishes"]}
    return cells | ({"iterations": result["iterations"]} if result["iterations"] else {})


def from_case_file(plan, *options):
    path, case = FOLDER / "plan.yaml", FOLDER / "case.h5"
    path.write_text(yaml.safe_dump(plan, sort_keys=False))
    made = measure(FMOPLAN, "dose", path, *options, "-o", case, "--json").json
    run = timed("solve", path, *options, "--case", case)
    case.unlink()
    cells = {"voxels": f"{max(part['voxels'] for part in made['structures']):,}", "beamlets": f"{made['beamlets']:,}"}
    cells["matrix GB"] = 8 * made["nonzeros"] / 1e9
    return made["nonzeros"], run, cells | ({} if run.cut_off else {"method": run.json["details"]["method"]})


def goals():
    runs = [from_case_file(GOALS, finer("c-shape", size)) for size in SIZES]
    many_beamlets = GOALS | {"beams": {"equispaced": 17}, "dose": {"beamlet": 2.5}}
    return growth("Goals on the c-shape", "nonzeros", [*runs, from_case_file(many_beamlets, finer("c-shape", 1))])


def wishes():
    runs = [from_case_file(WISHES, finer("prostate", size)) for size in SIZES]
    return growth("A wish-list on the prostate", "nonzeros", runs)


def on_finer_lung(size, *arguments):
    side = round(USUAL_FINAL_VOXEL / size ** (1 / 3), 3)
    run = timed(*arguments, "--set", f"dose.final_voxel={side}")
    return fmoplan.load_case("lung", side).voxel_count, run, {"final voxel [mm]": f"{side:.2f}"}


def final_dose():
    measure(FMOPLAN, "solve", "lung", COARSE, "--no-plot", "-o", plan := FOLDER / "lung.h5")
    runs = [on_finer_lung(size, "evaluate", plan) for size in SIZES]
    return growth("The final dose of the lung example", "voxels", runs)


def arcs():
    command = ["solve", "lung", "--arcs", 2, "--set", "delivery.max_seconds=180"]
    runs = [on_finer_lung(size, command, finer("lung", size)) for size in SIZES]
    return growth("Two arcs for the lung example", "voxels", runs)


if __name__ == "__main__":
    run_named(goals, wishes, final_dose, arcs)
