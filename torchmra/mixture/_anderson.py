"""Anderson extrapolation of EM's fixed point from its recent steps."""

import math
from collections import deque

import torch
from torch import Tensor

from ._step import Parameters, Step

_MEMORY = 24
# Directions with less than this share of the largest singular value are rounding error.
_RANK_CUT = 1e-7
# An extrapolation is shortened to this many plain steps at first; the reach then adapts.
_FIRST_REACH = 30.0


class Anderson:
    def __init__(self, first: Step) -> None:
        self._reference = reference = first.end
        self._starts: deque[Tensor] = deque(maxlen=_MEMORY)
        self._ends: deque[Tensor] = deque(maxlen=_MEMORY)
        self._reach, self._length = _FIRST_REACH, 0.0
        # In the metric of the complete data's information, EM's Jacobian is symmetric.
        self._roots = reference.weights.clamp_min(1e-4).sqrt()
        self._reals = reference.signals.shape[1] * (1 + reference.signals.is_complex())
        self.remember(first)

    def remember(self, step: Step) -> None:
        self._starts.append(self._encode(step.start))
        self._ends.append(self._encode(step.end))

    def judge(self, accepted: bool) -> None:
        """Reach further after a success, and less far after a failure."""
        self._reach = max(self._reach, 3 * self._length) if accepted else max(self._length / 3, 1.0)

    def propose(self, step: Step, free_weights: bool, free_sigma: bool) -> Parameters:
        """A guess at the fixed point, where ``step`` is the latest and at least one came before."""
        starts, ends = torch.stack(list(self._starts)), torch.stack(list(self._ends))
        moves = ends - starts
        responses, changes = (moves[:-1] - moves[-1]).T, (ends[:-1] - ends[-1]).T
        sizes = torch.linalg.vector_norm(responses, dim=0).clamp_min(1e-300)
        amounts = torch.linalg.pinv(responses / sizes, rtol=_RANK_CUT) @ -moves[-1]
        extrapolated = changes @ (amounts / sizes)
        if extrapolated @ moves[-1] < 0:
            # That fixed point lies downhill, so it is a saddle: go on the way EM is going instead.
            extrapolated = moves[-1] * self._reach
        length = float(extrapolated.norm() / moves[-1].norm().clamp_min(1e-300))
        self._length = min(length, self._reach)
        guess = self._decode(ends[-1] + extrapolated * (self._length / max(length, 1e-300)))
        return Parameters(
            guess.signals,
            guess.weights if free_weights else step.end.weights,
            guess.variance if free_sigma else step.end.variance,
        )

    def _encode(self, parameters: Parameters) -> Tensor:
        signals = parameters.signals * self._roots[:, None] * math.sqrt(self._reference.precision)
        weights = parameters.weights / self._roots
        variance = weights.new_tensor([parameters.variance / self._reference.variance])
        parts = torch.view_as_real(signals) if signals.is_complex() else signals
        return torch.cat([parts.flatten(), weights, variance * math.sqrt(self._reals / 2)])

    def _decode(self, point: Tensor) -> Parameters:
        like, K = self._reference.signals, len(self._roots)
        parts, weights, variance = point.split([K * self._reals, K, 1])
        signals = parts.clone().view(like.dtype).view_as(like) / math.sqrt(
            self._reference.precision
        )
        weights = (weights * self._roots).clamp_min(1e-12)
        ratio = max(float(variance) / math.sqrt(self._reals / 2), 1e-3)
        return Parameters(
            signals / self._roots[:, None],
            weights / weights.sum(),
            ratio * self._reference.variance,
        )
