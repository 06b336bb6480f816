"""Minimising a smooth objective f over step-and-shoot plans, whose fluence is x = sum over k of w_k q(tips_k).

An iteration

1. adds the apertures that pricing finds, while there is room (column generation);
2. takes Newton steps on all the weights w, and drops the apertures that get none;
3. fills the room that is left by splitting the heaviest apertures in two. That changes no fluence, and lets the halves
   part in the next step. It is how a plan grows when a new aperture is not worth the least weight allowed;
4. moves each beam's leaves in turn, as a quadratic model in that beam's fluence proposes, if f then falls;
5. takes Newton steps on the weights again.

Every plan on the way obeys the delivery rules. How fast a plan grows does not depend on the limit on apertures, so
searches with different limits are the same until the lower one is reached.

Growth is greedy: the first apertures, and their beams, are chosen when the plan is still poor. `regrown` lets a plan
grow well beyond the limit, and then takes away the apertures whose loss the others can best make up.
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import block_diag

from fmoplan.delivery.apertures import Apertures
from fmoplan.linalg.gram import RowSampler
from fmoplan.problem.collimator import Collimator
from fmoplan.problem.model import Problem
from fmoplan.problem.objective import DoseDerivatives, Objective
from fmoplan.solvers.columns.curvature import Curvature
from fmoplan.solvers.columns.mending import mended_weights
from fmoplan.solvers.columns.pricing import new_aperture
from fmoplan.solvers.columns.shapes import AperturePlan, ApertureShape, as_apertures
from fmoplan.solvers.columns.weights import best_weights, obeys, pruned_weights, rounded
from fmoplan.solvers.line_search import step_length
from fmoplan.solvers.smooth.demand import Demand
from fmoplan.support.arrays import Floats, Mask

if TYPE_CHECKING:
    from fmoplan.linalg.operator import DoseOperator

# Goals are aimed at from this share of the dose scale inside. Whole steps of a leaf move the dose more coarsely.
_MARGIN, _MARGIN_IN_WHOLE_CELLS = 3e-3, 4e-3
# The rows of the matrix that stand for all in the Hessian.
_MODEL_ROWS = 8000
# An iteration skips the voxels that are further than this share of the dose from mattering. A plan of few apertures
# moves further, so the share is doubled at _FEW_APERTURES and more below.
_REACH, _FEW_APERTURES = 0.08, 10
# An iteration adds this share of the apertures that there are, and at least _LEAST_GROWTH.
_GROWTH, _LEAST_GROWTH = 0.2, 3
# A regrown plan grows to this multiple of the limit, or until so many iterations add nothing. Each iteration then
# prunes this share of the limit.
_OVERGROWTH, _IDLE_ITERATIONS, _PRUNING = 1.6, 2, 0.04
_NEWTON_STEPS = 2
# Factors on the model's curvature, for another try when its leaf moves did not pay.
_CAUTION = (1.0, 2.0, 6.0)
# A beamlet with this share of the upper bound can take no more.
_FULL = 0.99
# Shares of the uniform fluence, at which the first apertures are priced, and of the target dose, which they then give.
_FAINT, _FIRST_DOSE = 0.1, 0.5


@dataclass(frozen=True, eq=False)
class _View:
    """The objective for one iteration, on the rows that it may come to act on. Only their doses are kept up."""

    objective: Objective
    watched: Mask
    operator: DoseOperator

    def at(self, point: AperturePlan) -> _Trial:
        return _Trial(point, self.objective.in_dose(point.fluence, point.dose))

    def gradient(self, trial: _Trial, operator: DoseOperator | None = None) -> Floats:
        return self.objective.gradient_of(trial.local, operator or self.operator, trial.point.fluence)


@dataclass(frozen=True, eq=False)
class _Trial:
    point: AperturePlan
    local: DoseDerivatives


class ApertureSearch:
    """Holds what is fixed. The plan is passed in and returned."""

    def __init__(self, problem: Problem, collimator: Collimator) -> None:
        self.problem, self.collimator, self.rules = problem, collimator, collimator.rules
        self._most = collimator.rules.apertures or 0
        self.margin = _MARGIN if collimator.machine else _MARGIN_IN_WHOLE_CELLS
        self._beam_operators = [problem.operator.within(field.columns) for field in collimator.fields]
        self._sampler = RowSampler(problem.operator.shape[0], _MODEL_ROWS)

    def apertures(self, point: AperturePlan) -> Apertures:
        return as_apertures(self.collimator, point.shapes, point.weights)

    def first(self) -> AperturePlan:
        return AperturePlan((), np.zeros(0), np.zeros(self.problem.beamlets), np.zeros(self.problem.operator.shape[0]))

    def improved(self, objective: Objective, point: AperturePlan) -> AperturePlan:
        return self._iterated(objective, point, self._most)

    def regrown(self, objective_at: Callable[[AperturePlan], Objective]) -> AperturePlan:
        point, most, sizes = self.first(), math.ceil(_OVERGROWTH * self._most), [0]
        while len(sizes) <= _IDLE_ITERATIONS or max(sizes) > max(sizes[:-_IDLE_ITERATIONS]):
            point = self._iterated(objective_at(point), point, most)
            sizes.append(point.size)
        while point.size > self._most:
            objective, most = objective_at(point), max(point.size - math.ceil(_PRUNING * self._most), self._most)
            point = self._iterated(objective, self._pruned(objective, point, most), most)
        return point

    def mended(self, demands: Collection[Demand], point: AperturePlan) -> AperturePlan | None:
        operator, least = self.problem.operator, self.rules.min_weight
        basis = block_diag(self._beam_fluences(point), format="csr")
        weights = mended_weights(operator, demands, basis, point.weights, point.dose, least) if point.size else None
        if weights is None or not obeys(weights, fluence := basis @ weights, least, self.problem.upper):
            return None
        return AperturePlan(point.shapes, weights, fluence, operator.dose(fluence))

    def _iterated(self, objective: Objective, point: AperturePlan, most: int) -> AperturePlan:
        point = point if point.shapes else self._seeded(objective)
        reach = _REACH * self.problem.target_dose * (1 + _FEW_APERTURES / (1 + len(point.shapes)))
        screened, watched = objective.screened(point.dose, reach)
        view = _View(screened, watched, self.problem.operator.only(watched))
        trial, count = view.at(point), len(point.shapes)
        wanted = min(count + max(math.ceil(_GROWTH * count), _LEAST_GROWTH), most)
        if count < wanted:
            trial = replace(trial, point=self._with_new_apertures(point, view.gradient(trial), wanted))
        if trial.point.shapes:
            curvature = self._curvature(view, trial)
            trial = self._with_better_weights(view, trial, curvature)
            trial = replace(trial, point=self._split(trial.point, wanted))
            for beam in sorted({shape.beam for shape in trial.point.shapes}):
                trial = self._with_better_leaves(view, trial, curvature, beam)
            trial = self._with_better_weights(view, trial, curvature)
        return replace(trial.point, dose=self.problem.operator.dose(trial.point.fluence))

    def _seeded(self, objective: Objective) -> AperturePlan:
        """Start with part of the dose. At none, an EUD term's derivatives say nothing of the way ahead."""
        problem, faint = self.problem, _FAINT * self.problem.uniform_fluence()
        local = objective.in_dose(faint, problem.operator.dose(faint))
        gradient = objective.gradient_of(local, problem.operator, faint)
        point = self._with_new_apertures(self.first(), gradient, min(_LEAST_GROWTH, self._most))
        at_weight_one = np.concatenate([own.sum(axis=1) for own in self._beam_fluences(point)])
        dose = problem.operator.dose(at_weight_one)
        covered, least = dose[problem.target_rows].mean(), self.rules.min_weight
        weight = max(min(_FIRST_DOSE * problem.target_dose / covered if covered else 0.0, problem.upper / 2), least)
        if weight * at_weight_one.max() > problem.upper:
            return self.first()
        return AperturePlan(
            point.shapes, np.full(len(point.shapes), weight), weight * at_weight_one, weight * dose
        ).tidied()

    def _pruned(self, objective: Objective, point: AperturePlan, count: int) -> AperturePlan:
        view = _View(objective, np.ones(len(point.dose), bool), self.problem.operator)
        fluences = self._beam_fluences(point)
        basis = block_diag(fluences, format="csr")
        hessian = self._curvature(view, view.at(point)).in_weights(self.collimator.fields, fluences, basis)
        weights = rounded(pruned_weights(hessian, point.weights, count), self.rules.min_weight)
        if (basis @ weights).max() > self.problem.upper:
            weights = point.weights * (weights > 0)
        return AperturePlan(
            point.shapes, weights, basis @ weights, self.problem.operator.dose(basis @ weights)
        ).tidied()

    def _beam_fluences(self, point: AperturePlan) -> list[Floats]:
        """For each beam, beamlets x apertures: the fluence of each at weight 1."""
        return [field.fluences(self._tips(point, beam)) for beam, field in enumerate(self.collimator.fields)]

    def _tips(self, point: AperturePlan, beam: int) -> Floats:
        rows = len(self.collimator.fields[beam].usable)
        return np.array([point.shapes[k].tips for k in point.of_beam(beam)]).reshape(-1, rows, 2)

    def _has_room(self, point: AperturePlan) -> list[bool]:
        counts = Counter(shape.beam for shape in point.shapes)
        return [counts[beam] < (self.rules.per_beam or math.inf) for beam in range(len(self.collimator.fields))]

    def _with_new_apertures(self, point: AperturePlan, gradient: Floats, wanted: int) -> AperturePlan:
        """With each beam's best aperture at no weight, the steepest first, up to `wanted` apertures in all."""
        gradient = np.where(point.fluence > _FULL * self.problem.upper, np.abs(gradient), gradient)
        offers = []
        for beam in np.flatnonzero(self._has_room(point)).tolist():
            field = self.collimator.fields[beam]
            tips = new_aperture(field, gradient[field.columns])
            if tips is not None and (slope := gradient[field.columns] @ self.collimator.unit_fluence(beam, tips)) < 0:
                offers.append((slope, ApertureShape(beam, tips)))
        added = [shape for _, shape in sorted(offers, key=lambda offer: offer[0])][: wanted - len(point.shapes)]
        return point.with_shapes([*point.shapes, *added], np.pad(point.weights, (0, len(added))))

    def _split(self, point: AperturePlan, wanted: int) -> AperturePlan:
        while 0 < len(point.shapes) < wanted:
            has_room = self._has_room(point)
            weights = point.weights * [has_room[shape.beam] for shape in point.shapes]
            heaviest = int(weights.argmax())
            if not weights[heaviest] > 2 * self.rules.min_weight:
                break
            halved = np.append(point.weights, weights[heaviest] / 2)
            halved[heaviest] /= 2
            point = point.with_shapes([*point.shapes, point.shapes[heaviest]], halved)
        return point

    def _curvature(self, view: _View, trial: _Trial) -> Curvature:
        point, unit = trial.point, self.problem.target_dose / self.problem.uniform_weight
        return Curvature(view.objective, view.operator, self._sampler, point.fluence, point.dose, trial.local, unit)

    def _with_better_weights(self, view: _View, trial: _Trial, curvature: Curvature) -> _Trial:
        if not trial.point.shapes:
            return trial
        least, upper = self.rules.min_weight, self.problem.upper
        fluences = self._beam_fluences(trial.point)
        basis = block_diag(fluences, format="csr")
        hessian = curvature.in_weights(self.collimator.fields, fluences, basis)
        for _ in range(_NEWTON_STEPS):
            point, slopes = trial.point, view.gradient(trial) @ basis
            step = best_weights(hessian, slopes, point.weights, basis, least, upper) - point.weights
            dose_step = view.operator.dose(basis @ step)
            length = _length_along(view.objective, trial, basis @ step, dose_step, float(slopes @ step))
            weights = rounded(point.weights + length * step, least)
            fluence = basis @ weights
            dose = point.dose + (view.operator.dose(fluence - point.fluence) if least else length * dose_step)
            moved = view.at(AperturePlan(point.shapes, weights, fluence, dose))
            if not (moved.local.value < trial.local.value and obeys(weights, fluence, least, upper)):
                break
            trial = moved
        return replace(trial, point=trial.point.tidied())

    def _with_better_leaves(self, view: _View, trial: _Trial, curvature: Curvature, beam: int) -> _Trial:
        from fmoplan.solvers.columns.leaf_moves import CellModel, move_leaves

        field, point, members = self.collimator.fields[beam], trial.point, trial.point.of_beam(beam)
        operator, weights = self._beam_operators[beam].only(view.watched), point.weights[members]
        gradient, hessian = view.gradient(trial, operator)[field.columns] @ field.spread, curvature.in_cells(field)
        for caution in _CAUTION:
            tips = self._tips(point, beam)
            room = self.problem.upper - weights @ field.cell_fluences(tips)
            model = CellModel(gradient / caution, hessian, room, field.usable, field.cell_areas, field.least_area)
            if not move_leaves(tips, weights * (1 - field.transmission), model, field.rules):
                break
            fluence, shapes = point.fluence.copy(), list(point.shapes)
            fluence[field.columns] = field.fluences(tips) @ weights
            for k, own in zip(members, tips, strict=True):
                shapes[k] = ApertureShape(beam, own)
            dose = point.dose + operator.dose(fluence - point.fluence)
            moved = view.at(AperturePlan(tuple(shapes), point.weights, fluence, dose))
            if moved.local.value < trial.local.value and fluence.max() <= self.problem.upper:
                return moved
        return trial


def _length_along(objective: Objective, trial: _Trial, fluence_step: Floats, dose_step: Floats, slope: float) -> float:
    def value_at(length: float) -> float:
        return objective.value(trial.point.fluence + length * fluence_step, trial.point.dose + length * dose_step)

    return step_length(value_at, trial.local.value, slope)
