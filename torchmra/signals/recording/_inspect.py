"""EM and its diagnosis on rows in memory: what searching, adapting and judging are built from."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._checks import check_seed
from ..._clock import Clock
from ...data import Source
from ...model import squared
from ...monitor import Monitor
from ...refine import Climb, Passes
from ...solve import FitOptions
from ..diagnosis import Residuals, examine
from ..likelihood import LEAST_VARIANCE, Draws, Hypotheses, RecordingStepper, draw
from ._recording import Recording

# The signals are taken to hold at least this share of the data's variance.
LEAST_SIGNAL = 0.005


class Climbed(NamedTuple):
    recording: Recording
    climb: Climb

    @property
    def objective(self) -> float:
        return self.climb.objectives[-1] if self.climb.objectives else -math.inf


@dataclass(frozen=True, eq=False)
class Inspector:
    options: FitOptions
    generator: torch.Generator
    clock: Clock

    @classmethod
    def of(cls, options: FitOptions, clock: Clock) -> "Inspector":
        # Not the seed itself: with it, users often draw the very signals that are to be found.
        seed = check_seed(options.seed) ^ 0x5EED5EED
        return cls(options, torch.Generator().manual_seed(seed), clock)

    def examine(
        self, rows: Tensor, recording: Recording, most: int | None = None
    ) -> Residuals | None:
        parameters, likelihood = recording.parameters, recording.likelihood
        return examine(rows, parameters, likelihood, self.generator, self.options.backend, most)

    def draw(self, rows: Tensor, recording: Recording) -> Draws:
        hypotheses = Hypotheses.of(recording.parameters, recording.likelihood)
        return draw(hypotheses, rows, self.generator, self.options.backend)

    def passes(self, rows: Tensor) -> Passes:
        return Passes(Source(rows), len(rows), self.clock, Monitor())

    def climb(
        self,
        passes: Passes,
        recording: Recording,
        steps: int,
        slack: float,
        *,
        free: bool = False,
        accelerate: bool = True,
        prior_variance: float | None = None,
    ) -> Climbed:
        """EM with the nuisances' sizes held. With ``free``, known weights and sigma are ignored."""
        options, start = self.options, recording.parameters
        # Under colour or tails, the variance here is a scale and not quite sigma^2.
        known = not free and recording.findings.keys().isdisjoint(("coloured", "heavy_tails"))
        spread = float(start.weights @ squared(start.signals).mean(1))
        if known and options.sigma:
            start = replace(start, variance=max(options.sigma**2, LEAST_VARIANCE * spread))
            recording = replace(recording, parameters=start)
        stepper = RecordingStepper(
            recording.space,
            passes,
            free_weights=free or options.weights is None,
            free_sigma=not (known and options.sigma),
            likelihood=recording.likelihood,
            prior_variance=prior_variance or max(spread, LEAST_SIGNAL * start.variance),
            backend=options.backend,
        )
        climb = Climb(stepper, self.generator, accelerate, slack=slack)
        end = climb.run(replace(start, signals=stepper.widen(start.signals)), steps)
        end = replace(end, signals=stepper.narrow(end.signals))
        return Climbed(replace(recording, parameters=end), climb)
