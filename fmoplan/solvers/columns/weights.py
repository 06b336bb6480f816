"""Aperture weights within the delivery rules."""

from typing import Any

import numpy as np

from fmoplan.solvers.nonnegative_qp import nonnegative_minimum
from fmoplan.support.arrays import Floats

# Beamlets that pass the upper bound are held at this share of it, by springs this much stiffer than any weight.
_BELOW_UPPER, _UPPER_STIFFNESS = 0.995, 1e4
_MOST_TRIES = 6
# Of the mean curvature. The halves of a split aperture make the Hessian singular.
_DAMPING = 1e-8


def obeys(weights: Floats, fluence: Floats, least: float, upper: float) -> bool:
    return bool(((weights == 0) | (weights >= least)).all() and fluence.max() <= upper)


def rounded(weights: Floats, least: float) -> Floats:
    """To zero or up to the least weight, whichever is nearer."""
    return np.where(weights <= least / 2, 0.0, np.maximum(weights, least))


def best_weights(hessian: Floats, slopes: Floats, weights: Floats, basis: Any, least: float, upper: float) -> Floats:
    """The minimiser of a quadratic model, with no weight between zero and `least` and no fluence over `upper`."""
    linear, held = slopes - hessian @ weights, np.zeros(basis.shape[0], bool)
    for _ in range(_MOST_TRIES):
        best = nonnegative_minimum(hessian, linear, weights > 0)
        if least:
            kept = np.flatnonzero(best >= min(least / 2, best.max()))
            part, above = hessian[np.ix_(kept, kept)], np.maximum(best[kept] - least, 0)
            best = np.zeros(len(best))
            best[kept] = least + nonnegative_minimum(part, linear[kept] + least * part.sum(axis=1), above > 0)
        over = (basis @ best > upper) & ~held
        if not over.any():
            break
        # Stiff springs hold the beamlets that went over just under the bound.
        rows, stiffness = (
            basis[np.flatnonzero(over)].toarray(),
            _UPPER_STIFFNESS * hessian.diagonal().max() / over.sum(),
        )
        hessian, linear = (
            hessian + stiffness * rows.T @ rows,
            linear - stiffness * _BELOW_UPPER * upper * rows.sum(axis=0),
        )
        held |= over
    return best


def pruned_weights(hessian: Floats, weights: Floats, count: int) -> Floats:
    """With all but `count` set to zero, one at a time, and the others moved to make up for each.

    At a minimum of a quadratic, taking away weight k costs w_k^2 / (2 inv(H)_kk): Hassibi and Stork's rule.
    """
    damping = _DAMPING * (hessian.diagonal().mean() or 1.0)
    inverse, kept = np.linalg.inv(hessian + damping * np.eye(len(weights))), list(range(len(weights)))
    while len(kept) > count:
        k = kept.pop(int(np.argmin(weights[kept] ** 2 / inverse.diagonal()[kept])))
        weights = weights - weights[k] / inverse[k, k] * inverse[k]
        inverse = inverse - np.outer(inverse[k], inverse[k]) / inverse[k, k]
    return np.where(np.isin(np.arange(len(weights)), kept), np.maximum(weights, 0), 0.0)
