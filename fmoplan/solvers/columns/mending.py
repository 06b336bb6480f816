"""The least change of a plan's weights that meets the demands which it nearly meets.

A move of a leaf shifts some doses by more than a goal's margin, so the search leaves a few voxels beyond a tight goal,
and other ones in each round. With the apertures and the exempt voxels fixed, doses are linear in the weights w. The
linear programme, in the relative changes d and a shortfall t_g for each demand, is

    minimise  sum price_g t_g + epsilon sum w_k |d_k|   subject to  e_gi(w (1 + d)) + margin <= t_g,   t_g >= 0.

It has only the voxels near a level, and a gEUD enters by its tangent, so the caller must judge the result.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
from scipy.optimize import linprog
from scipy.sparse import diags_array

from fmoplan.linalg.operator import DoseOperator
from fmoplan.solvers.smooth.demand import Demand
from fmoplan.support.arrays import Floats

# Shares of the dose scale: how far inside each level to aim, and how far from it a voxel is still watched.
_MARGIN, _REACH = 2e-4, 0.025
_MOST_ROWS_OF_A_DEMAND = 1000
_LARGEST_CHANGE = 0.1
# Over the lowest price: that of the change, for each Gy that it could make, and the highest that rounding allows.
_PRICE_OF_CHANGE, _HIGHEST_PRICE = 0.01, 1e5


def mended_weights(
    operator: DoseOperator, demands: Collection[Demand], basis: Any, weights: Floats, dose: Floats, least: float
) -> Floats | None:
    """`basis` has each aperture's fluence at weight 1. No weight falls below `least`. None if none is found."""
    fluences = basis @ diags_array(weights)
    excesses, slopes = zip(*(_near_the_level(operator, demand, fluences, dose) for demand in demands), strict=True)
    whose = np.repeat(np.eye(len(demands)), list(map(len, excesses)), axis=0)
    prices = np.array([demand.price for demand in demands])
    change = _PRICE_OF_CHANGE * max(demand.dose_scale for demand in demands) * weights / weights.sum()
    rises, falls = np.full(len(weights), _LARGEST_CHANGE), np.clip(1 - least / weights, 0, _LARGEST_CHANGE)
    found = linprog(
        np.concatenate([change, change, np.minimum(prices / prices.min(), _HIGHEST_PRICE)]),
        np.hstack([np.vstack(slopes), -np.vstack(slopes), -whose]),
        -np.concatenate(excesses),
        bounds=[(0, most) for most in (*rises, *falls, *[None] * len(demands))],
        options={"presolve": False},
    )
    if not found.success:
        return None
    rise, fall = found.x[: 2 * len(weights)].reshape(2, -1)
    return np.asarray(np.maximum(weights * (1 + rise - fall), least))


def _near_the_level(operator: DoseOperator, demand: Demand, fluences: Any, dose: Floats) -> tuple[Floats, Floats]:
    """Each inequality's excess over the aim, and its slopes in d."""
    limit = demand.limit
    excess = demand.excess(dose[limit.rows]) + demand.margin(_MARGIN)
    if limit.kind != "volume":
        gradient = operator.rows(limit.rows).adjoint(demand.pushed(dose[limit.rows], 1.0).gradient)
        return excess, (gradient @ fluences)[None]
    held = np.flatnonzero(~limit.exempt(excess) & (excess > -_REACH * demand.dose_scale))
    held = np.sort(held[np.argsort(excess[held])[-_MOST_ROWS_OF_A_DEMAND:]])
    return excess[held], limit.sign * operator.rows(limit.rows[held]).doses(fluences)
