"""The priorities of `auto`, with a technique's search for their stages."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from fmoplan.delivery.limits import broken_limits
from fmoplan.delivery.timing import fraction_seconds
from fmoplan.problem.collimator import Collimator, limiting_machine
from fmoplan.problem.model import Problem
from fmoplan.solvers.base import Monitor, Result
from fmoplan.solvers.deliverable.searches import P, Search
from fmoplan.solvers.deliverable.stages import DeliverableSolution, DeliverableSolver
from fmoplan.solvers.steering.incumbent import Incumbent
from fmoplan.solvers.steering.lexicographic import solve_in_order
from fmoplan.support.arrays import Floats
from fmoplan.support.errors import FmoplanError

Details = dict[str, Any]


def solve_deliverable(
    problem: Problem,
    monitor: Monitor,
    make_search: Callable[[Problem], Search[P]],
    tolerance: float,
    describe: Callable[[Problem, Result, Monitor], Details],
    label: Callable[[Problem, P], str],
    on_decided: Callable[[DeliverableSolution[P]], None] = lambda solution: None,
    first: DeliverableSolution[P] | None = None,
) -> Result:
    """`describe` gives the details of this result and of any that resumes it. `label` names a round in the history.

    `on_decided` gets the last stage of this result. `first` is a plan to start from.
    """
    solvers: list[DeliverableSolver[P]] = []

    def make_solver(own: Problem, watcher: Monitor) -> DeliverableSolver[P]:
        search, incumbent = make_search(own), Incumbent(own, watcher)

        def on_round(point: P, value: float) -> None:
            incumbent.offer(point.fluence, point.dose, search.apertures(point))
            watcher.step(value, label(own, point))

        solvers[:] = [DeliverableSolver(own, search, tolerance, on_round, first)]
        return solvers[0]

    def finished(result: Result, own: Problem, watcher: Monitor) -> Result:
        go_on = result.resume
        assert go_on
        return replace(
            checked(own, result),
            status="iteration_limit" if result.status == "stalled" and solvers[0].ran_out else result.status,
            details=describe(own, result, watcher),
            resume=lambda changed, later: finished(go_on(changed, later), changed, later),
        )

    result = solve_in_order(problem, monitor, make_solver)
    assert solvers[0].latest
    on_decided(solvers[0].latest)
    return finished(result, problem, monitor)


def collimator_of(problem: Problem) -> Collimator:
    assert problem.delivery
    return Collimator(problem.beams, problem.delivery, problem.machine)


def checked(problem: Problem, result: Result) -> Result:
    """The result, if its machine can run it."""
    assert result.apertures and problem.delivery
    if machine := limiting_machine(problem.delivery, problem.machine):
        beams, most = result.apertures.control_points(problem.beams), problem.delivery.max_seconds
        if most and (seconds := fraction_seconds(list(beams.values()), machine.limits, problem.fractions)) > most:
            raise FmoplanError(f"a fraction takes {seconds:.1f} s, which is more than delivery.max_seconds")
        for index, beam in beams.items():
            if broken := broken_limits(beam, machine, problem.fractions, problem.delivery.interdigitation):
                label = (problem.delivery.listed_arcs() or problem.beams)[index].label
                raise FmoplanError(f"the {label} breaks the machine's limits: {', '.join(broken)}")
    return result


def quality(problem: Problem, fluence: Floats, dose: Floats) -> Details:
    met = sum(limit.excess(dose[limit.rows]) <= 0 for limit in problem.limits if limit.role == "goal")
    return {"objective": problem.objective.value(fluence, dose), "goals_met": int(met)}


def ideal_quality(problem: Problem, fluence: Floats) -> Details:
    return {f"ideal_{key}": value for key, value in quality(problem, fluence, problem.operator.dose(fluence)).items()}
