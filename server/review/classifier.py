"""Logistic regression on the candidates' features. Only `train` needs SciPy, and it runs as a job."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from implantlab.signals import Floats

FOLDS = 5
_PENALTY = 1.0
"""On the squared weights of the standardised features, beside the summed loss."""
_FARTHEST = 6.0
"""In standard deviations. One wild feature must not outvote the others."""

Flags = NDArray[np.bool_]


@dataclass(frozen=True)
class Model:
    means: Floats
    spreads: Floats
    weights: Floats
    """The last is the intercept."""

    def chances(self, features: Floats) -> Floats:
        """For `(candidates, features)`, each one's chance of being accepted."""
        return np.asarray(0.5 + 0.5 * np.tanh(_design(features, self.means, self.spreads) @ self.weights / 2))


@dataclass(frozen=True)
class Trained:
    """`precision` is None if no candidate that was held out had a chance above a half."""

    model: Model
    precision: float | None
    recall: float
    folds: int
    held_out: str


def train(
    features: Floats, accepted: Flags, groups: Mapping[str, Sequence[str]], _: object = None
) -> Trained:
    """Fit, and cross-validate. Both classes need `FOLDS` members.

    Candidates of one subject resemble each other, so that testing on one and training on its neighbour
    would flatter. Whole groups are held out: the first of `groups` that leaves each fit both classes.
    """
    ways = [(name, _by_group(members)) for name, members in groups.items()] + [
        ("events", _in_blocks(accepted))
    ]
    held_out, folds = next(
        (name, folds)
        for name, folds in ways
        if all(len(np.unique(accepted[folds != fold])) == 2 for fold in np.unique(folds))
    )
    called = np.zeros(len(accepted), bool)
    for fold in np.unique(folds):
        out = folds == fold
        called[out] = _fit(features[~out], accepted[~out]).chances(features[out]) > 0.5
    hits = int((called & accepted).sum())
    precision = hits / int(called.sum()) if called.any() else None
    return Trained(_fit(features, accepted), precision, hits / int(accepted.sum()), len(set(folds)), held_out)


def _by_group(members: Sequence[str]) -> NDArray[np.intp]:
    return np.unique(members, return_inverse=True)[1] % FOLDS


def _in_blocks(accepted: Flags) -> NDArray[np.intp]:
    """Each class is cut into runs of neighbours."""
    folds = np.zeros(len(accepted), np.intp)
    for own in (accepted, ~accepted):
        folds[own] = np.arange(own.sum()) * FOLDS // own.sum()
    return folds


def _design(features: Floats, means: Floats, spreads: Floats) -> Floats:
    return np.column_stack(
        [np.clip((features - means) / spreads, -_FARTHEST, _FARTHEST), np.ones(len(features))]
    )


def _fit(features: Floats, accepted: Flags) -> Model:
    from scipy.optimize import minimize
    from scipy.special import expit

    means, spreads = features.mean(axis=0), np.maximum(features.std(axis=0), 1e-3)
    design = _design(features, means, spreads)
    penalties = np.append(np.full(features.shape[1], _PENALTY), 0.0)

    def loss(weights: Floats) -> tuple[float, Floats]:
        odds = design @ weights
        total = (np.logaddexp(0, odds) - accepted * odds).sum() + (penalties * weights**2).sum() / 2
        return float(total), design.T @ (expit(odds) - accepted) + penalties * weights

    return Model(means, spreads, minimize(loss, np.zeros(design.shape[1]), jac=True, method="L-BFGS-B").x)
