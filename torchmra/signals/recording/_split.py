"""Giving spare classes a second chance under EM."""

from dataclasses import replace

import torch
from torch import Tensor

from ...refine import Parameters
from ..diagnosis import OVERFIT, best_split
from ._inspect import Climbed, Inspector
from ._recording import Recording

_STEPS, _SLACK = 12, 0.1


def split_classes(inspector: Inspector, rows: Tensor, recording: Recording, K: int) -> Recording:
    """Up to ``K`` classes, for as long as ``rows`` call for one more.

    Classes that are alike can be one to the moments and two to EM.
    """

    def climb(start: Recording) -> Climbed:
        return inspector.climb(inspector.passes(rows), start, _STEPS, _SLACK)

    found = climb(recording)
    while len((parameters := found.recording.parameters).weights) < K:
        if (residuals := inspector.examine(rows, found.recording)) is None:
            break
        k, move = best_split(residuals)
        signals = torch.cat([parameters.signals, parameters.signals[k, None] - move])
        weights = torch.cat([parameters.weights, parameters.weights[k, None] / 2])
        signals[k], weights[k] = signals[k] + move, weights[k] / 2
        halves = Parameters(signals, weights, parameters.variance)
        trial = climb(replace(found.recording, parameters=halves))
        gain = (trial.objective - found.objective) * len(rows)
        if not gain > OVERFIT * recording.likelihood.reals:
            break
        found = trial
    return found.recording
