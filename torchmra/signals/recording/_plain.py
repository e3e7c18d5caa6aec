"""EM under the paper's model, which has faster steps and a stopping rule of its own."""

import math
from dataclasses import dataclass

from ...refine import Climb, Parameters, Passes
from ..likelihood import PaperStepper, Survey
from ._inspect import LEAST_SIGNAL, Climbed, Inspector
from ._recording import Recording

PAPER_STEPS = 10_000


@dataclass(frozen=True)
class Tuning:
    """The arguments that :func:`em` has and :func:`fit` does not."""

    accelerate: bool = True
    max_iter: int = PAPER_STEPS
    prior_variance: float | None = None
    most_passes: float = math.inf


def paper_stepper(
    survey: Survey, passes: Passes, inspector: Inspector, tuning: Tuning, sigma: float | None
) -> PaperStepper:
    """The default prior leaves room for noise of level ``sigma``, if that is known."""
    options, total = inspector.options, survey.variance or 1.0
    spread = max(total - (sigma or 0.0) ** 2, LEAST_SIGNAL * total)
    return PaperStepper(
        survey.space,
        passes,
        free_weights=options.weights is None,
        free_sigma=options.sigma is None,
        survey=survey,
        prior_mean=0.0 if tuning.prior_variance is None else -survey.level,
        prior_variance=tuning.prior_variance or spread,
        backend=options.backend,
    )


def paper_climb(
    stepper: PaperStepper, start: Parameters, inspector: Inspector, tuning: Tuning
) -> Climbed:
    unit = None if tuning.prior_variance is None else math.sqrt(tuning.prior_variance)
    climb = Climb(stepper, inspector.generator, tuning.accelerate, unit)
    end, survey = climb.run(start, tuning.max_iter), stepper.survey
    return Climbed(Recording(survey.space, survey.level, end, cap=math.inf), climb)
