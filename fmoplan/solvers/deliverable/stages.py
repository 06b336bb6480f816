"""One stage of `auto` (see `steering.stage`) over deliverable plans, by the method of multipliers.

A round is one iteration of a technique's `Search` on the objective plus `Springs` for each demand, and then an update
of the multipliers. The plan is settled when every demand is met or is giving way at its price. Once the rounds gain
little, each demand that is not aims further inside its level until it is. The best plan on the way is the one returned.

Soft springs give the best objective, but their multipliers soon outweigh it, and then no leaf can move. So a plan that
narrowly misses its first goals is made once more, under firm springs whose multipliers grow slowly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Generic, NamedTuple

import numpy as np

from fmoplan.problem.model import Problem
from fmoplan.problem.objective import Objective
from fmoplan.solvers.deliverable.searches import Deliverable, MendingSearch, P, RegrowingSearch, Search
from fmoplan.solvers.deliverable.springs import Pull, Springs, multiplier_count
from fmoplan.solvers.smooth.demand import Demand
from fmoplan.solvers.steering.scales import Scales
from fmoplan.solvers.steering.stage import Solution, Stage


class Temper(NamedTuple):
    """Stiffnesses are in units of a target voxel's under the objective."""

    least: float
    """That of a voxel with no multiplier."""
    while_growing: float
    """That of all voxels while the plan grows: enough to shape its apertures, and no multiplier can run away."""
    width: float
    """Of the dose scale: a voxel this far beyond its aim doubles its multiplier. Within twice it, a demand is near."""


_SOFT, _FIRM = Temper(3.0, 10.0, 0.016), Temper(40.0, 40.0, 0.1)
# A demand with few voxels to bear it counts as having this many times as many, and is stiffer in proportion.
_FEW_VOXELS = 10
# Any voxel is this share as stiff as one with a typical multiplier, or else the search would only move its failures
# from voxel to voxel. For a mean or gEUD it is this many times that.
_SHARE_OF_TYPICAL, _VOXELS_OF_A_MEAN = 0.6, 10
# A demand's inset takes up this share of its error in each round, and more while the plan is settling.
_INSET_GAIN, _SETTLING_GAIN, _MOST_SETTLING_ROUNDS = 0.15, 0.5, 12
# Forces count from the round after this many. A plan is grown after as many without a new aperture.
_ROUNDS_TO_GROW = 2
# In a test, the goals that are set aside are at first still pursued, at this share of the price.
_SET_ASIDE = 0.1
# A local search gains slowly but for long, so its gain over these rounds may be this multiple of the tolerance.
_PATIENCE, _GAIN_BY_TOLERANCE = 3, 50
# What these rounds may still gain on a shortfall, as a share of the solver's accuracy.
_SHORTFALL_GAIN = 0.25
_CLEARLY_WORSE, _MOST_ROUNDS = 1.1, 150
# A miss is narrow within this share of the dose scale.
_NARROW_MISS = 0.05

Pulls = Mapping[int, Pull]


@dataclass(frozen=True, eq=False)
class DeliverableSolution(Solution, Generic[P]):
    point: P
    pulls: Pulls
    stage: Stage


class _Rank(NamedTuple):
    """The lower, the better the plan."""

    held: float
    """The Gy by which the held demands fail."""
    priced: float
    """The price of the pursued demands' shortfalls."""
    objective: float


class DeliverableSolver(Generic[P]):
    accuracy = 0.02

    def __init__(
        self,
        problem: Problem,
        search: Search[P],
        tolerance: float,
        on_round: Callable[[P, float], None],
        first: DeliverableSolution[P] | None = None,
        temper: Temper = _SOFT,
    ) -> None:
        """`on_round` gets each round's plan and the value of what was minimised. `first` is where to start from."""
        self._problem, self._tolerance, self._on_round = problem, tolerance, on_round
        self._scales, self._objective = Scales.of(problem), problem.objective.folded(problem.operator)
        self._search, self._temper, self._width = search, temper, temper.width * self._scales.dose
        self._first = first
        self.latest: DeliverableSolution[P] | None = None
        self.ran_out = False
        """Whether a stage has ended for want of rounds."""

    def solve(self, stage: Stage, start: DeliverableSolution[P] | None) -> DeliverableSolution[P]:
        # A correction for the final dose holds only near the plan that it was measured on.
        is_correction, start = start is not None and self.latest is None, start or self._first
        if start is None:
            return self._from_nothing(stage)
        point = replace(start.point, dose=self._problem.operator.dose(start.fluence))
        if stage.purpose == "test" and (aside := _set_aside(stage, start.stage)):
            # A local search would not find its way back to them.
            wider = replace(stage, demands={**stage.demands, **aside}, pursued=stage.pursued.union(aside))
            if max(_excesses(stage, (solution := self.solved(wider, point, start.pulls)).point).values()) <= 0:
                return solution
        return self.solved(stage, point, start.pulls, is_correction)

    def solved(
        self, stage: Stage, point: P, earlier: Pulls, is_correction: bool = False, rounds: int | None = None
    ) -> DeliverableSolution[P]:
        """The best plan among `point` and those that follow it. A correction ends as soon as it is settled."""
        pulls = _kept_pulls(stage, earlier)
        best, best_rank = (point, pulls), self._rank(stage, point, _excesses(stage, point))
        ranks: list[_Rank] = []
        is_growing, grown, settling, converged = not point.size, 0, 0, False
        for count in range(rounds or _MOST_ROUNDS):
            uniform = self._temper.while_growing if is_growing and count > _ROUNDS_TO_GROW else None
            springs = self._springs(stage, point, pulls, uniform)
            augmented, size = self._objective.plus(springs.values()), point.size
            point = self._search.improved(augmented, point)
            self._on_round(point, augmented.value(point.fluence, point.dose))
            excesses = _excesses(stage, point)
            rank = self._rank(stage, point, excesses)
            grown = count if point.size > size else grown
            is_growing = is_growing and count < grown + _ROUNDS_TO_GROW
            if is_growing:  # such a plan keeps upper limits only by giving too little dose
                if count >= _ROUNDS_TO_GROW:
                    pulls = {key: own.pull(point.dose, pulls[key]) for key, own in springs.items()}
                best, best_rank = (point, pulls), rank
                continue
            pulls = {
                key: self._with_inset(own.demand, own.pull(point.dose, pulls[key]), excesses[key], settling > 0)
                for key, own in springs.items()
            }
            ranks.append(rank)
            if rank < best_rank:
                best, best_rank = (point, pulls), rank
            is_settled = all(self._is_settled(pulls[key], excess) for key, excess in excesses.items())
            if not is_settled and (mended := self._mended(stage, point, pulls, excesses)):
                left = _excesses(stage, mended)
                is_settled = all(self._is_settled(pulls[key], excess) for key, excess in left.items())
                if (mended_rank := self._rank(stage, mended, left)) < best_rank:
                    best, best_rank = (mended, pulls), mended_rank
                # The forces only rise from here, and the objective with them.
                if converged := _is_outdone(ranks, best_rank):
                    break
            is_quick = is_correction or stage.purpose == "test"
            is_flat = settling > 0 or self._is_flat(stage, ranks, pulls, excesses)
            if converged := (is_settled and (is_quick or is_flat)) or settling >= _MOST_SETTLING_ROUNDS:
                break
            settling += is_flat
        self.ran_out |= not converged
        (point, pulls), apertures = best, self._search.apertures(best[0])
        multipliers = {key: pull.multipliers for key, pull in pulls.items()}
        self.latest = DeliverableSolution(
            point.fluence, point.dose, converged, multipliers, point, pulls, stage, apertures=apertures
        )
        return self.latest

    def _from_nothing(self, stage: Stage) -> DeliverableSolution[P]:
        soft = self.solved(stage, self._search.first(), {})
        excesses, highest = (
            _excesses(stage, soft.point),
            max((stage.demands[k].price for k in stage.pursued), default=0),
        )
        first_goals = (k for k in stage.pursued if stage.demands[k].price == highest and stage.demands[k].limit.goal)
        miss = max((excesses[key] for key in first_goals), default=0.0)
        if not (0 < miss < _NARROW_MISS * self._scales.dose and isinstance(self._search, RegrowingSearch)):
            return soft
        solver = DeliverableSolver(self._problem, self._search, self._tolerance, self._on_round, temper=_FIRM)
        firm = solver.solved(stage, *solver._regrown(stage, self._search, soft.point))
        if self._rank(stage, firm.point, _excesses(stage, firm.point)) < self._rank(stage, soft.point, excesses):
            self.latest, self.ran_out = firm, solver.ran_out
            return firm
        return soft

    def _regrown(self, stage: Stage, search: RegrowingSearch[P], at_hand: P) -> tuple[P, Pulls]:
        """The plans on the way cannot be delivered, so each round reports the one at hand."""
        pulls, sizes = _kept_pulls(stage, {}), [0]
        springs: dict[int, Springs] = {}

        def objective_at(point: P) -> Objective:
            nonlocal pulls, springs
            if len(sizes) > _ROUNDS_TO_GROW + 1:
                pulls = {key: own.pull(point.dose, pulls[key]) for key, own in springs.items()}
            uniform = self._temper.while_growing if point.size >= max(sizes) else None
            sizes.append(point.size)
            springs = self._springs(stage, point, pulls, uniform)
            augmented = self._objective.plus(springs.values())
            self._on_round(at_hand, augmented.value(point.fluence, point.dose))
            return augmented

        return search.regrown(objective_at), pulls

    def _mended(self, stage: Stage, point: P, pulls: Pulls, excesses: Mapping[int, float]) -> P | None:
        is_near = all(excess <= pulls[key].shortfall + self._width for key, excess in excesses.items())
        if is_near and isinstance(self._search, MendingSearch):
            return self._search.mended(stage.demands.values(), point)
        return None

    def _springs(self, stage: Stage, point: P, pulls: Pulls, uniform: float | None) -> dict[int, Springs]:
        """With `uniform`, all voxels have that stiffness whatever their multipliers."""
        scales, springs, width = self._scales, {}, math.inf if uniform else self._width
        forces = np.concatenate([[], *(pull.multipliers for pull in pulls.values() if len(pull.multipliers) > 1)])
        typical = _SHARE_OF_TYPICAL * float(forces @ forces / (forces.sum() or 1)) / width
        for key, demand in stage.demands.items():
            sharing = min(scales.target_voxels, _FEW_VOXELS * multiplier_count(demand))
            least = (uniform or self._temper.least) * scales.objective / scales.dose**2 / sharing
            if uniform and demand.limit.role == "goal":  # a later priority must not take the apertures for itself
                least *= min(demand.price / max(stage.demands[own].price for own in stage.pursued or [key]), 1.0)
            least = max(least, typical * (1 if demand.limit.kind == "volume" else _VOXELS_OF_A_MEAN))
            margin = demand.margin(self._search.margin)
            springs[key] = Springs.of(demand, pulls[key], point.dose, least, width, margin)
        return springs

    def _with_inset(self, demand: Demand, pull: Pull, excess: float, is_settling: bool) -> Pull:
        """Moved so that the demand comes to be met by half its margin."""
        if pull.shortfall or excess > 2 * self._width:
            return pull
        error = max(excess + demand.margin(self._search.margin) / 2, -self._width / 4)
        if error > 0 and demand.limit.kind != "volume" and not is_settling:  # its multiplier alone will get it there
            return pull
        gain = _SETTLING_GAIN if is_settling and error > 0 else _INSET_GAIN
        return replace(pull, inset=float(np.clip(pull.inset + gain * error, 0, 2 * self._width)))

    def _is_settled(self, pull: Pull, excess: float) -> bool:
        return excess <= (pull.shortfall and (1 + self.accuracy) * pull.shortfall + self._width / 4)

    def _rank(self, stage: Stage, point: P, excesses: Mapping[int, float]) -> _Rank:
        shortfalls = {key: max(excess, 0.0) for key, excess in excesses.items()}
        return _Rank(
            held=sum(shortfall for key, shortfall in shortfalls.items() if key not in stage.pursued),
            priced=sum(stage.demands[key].price * shortfalls[key] for key in stage.pursued),
            objective=self._objective.value(point.fluence, point.dose),
        )

    def _is_flat(self, stage: Stage, ranks: list[_Rank], pulls: Pulls, excesses: Mapping[int, float]) -> bool:
        """Whether the last rounds have changed little of what the stage is asked, with the forces near their end."""
        if len(ranks) <= _PATIENCE:
            return False
        if any(excess > pulls[key].shortfall + 2 * self._width for key, excess in excesses.items()):
            return False
        before, now = ranks[-1 - _PATIENCE], ranks[-1]
        if stage.purpose == "shortfall" and not stage.is_last and not now.priced:
            return True
        paying = [stage.demands[key] for key in stage.pursued if pulls[key].shortfall]
        allowed = _GAIN_BY_TOLERANCE * self._tolerance * max(now.objective, self._scales.floor)
        allowed += _SHORTFALL_GAIN * self.accuracy * (now.priced + sum(own.price * own.limit.level for own in paying))
        return abs(before.objective + before.priced - now.objective - now.priced) <= allowed


def _is_outdone(ranks: list[_Rank], best: _Rank) -> bool:
    """Whether the best plan meets everything, at a clearly lower objective than any of the last rounds'."""
    lowest = min(rank.objective for rank in ranks[-_PATIENCE:])
    return len(ranks) > _PATIENCE and not (best.held or best.priced) and lowest > _CLEARLY_WORSE * best.objective


def _set_aside(stage: Stage, earlier: Stage) -> dict[int, Demand]:
    price = _SET_ASIDE * min((stage.demands[key].price for key in stage.pursued), default=0.0)
    aside = earlier.pursued - stage.demands.keys() if price else ()
    return {key: replace(earlier.demands[key], price=min(earlier.demands[key].price, price)) for key in aside}


def _kept_pulls(stage: Stage, earlier: Pulls) -> Pulls:
    """Where a price has fallen, all forces fall with it, so that they stay in balance."""
    forces = {key: earlier[key].multipliers.sum() for key in stage.pursued & earlier.keys() if earlier[key].shortfall}
    share = min(max((stage.demands[key].price / force for key, force in forces.items()), default=1.0), 1.0)
    pulls = {key: Pull(np.zeros(multiplier_count(demand))) for key, demand in stage.demands.items()}
    for key in pulls.keys() & earlier.keys():
        kept = earlier[key].multipliers[: len(pulls[key].multipliers)]
        pulls[key].multipliers[: len(kept)] = share * kept
        pulls[key] = Pull(pulls[key].multipliers, earlier[key].shortfall * (key in stage.pursued), earlier[key].inset)
    return pulls


def _excesses(stage: Stage, point: Deliverable) -> dict[int, float]:
    return {key: demand.limit.excess(point.dose[demand.limit.rows]) for key, demand in stage.demands.items()}
