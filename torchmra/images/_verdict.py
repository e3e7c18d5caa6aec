"""EM's class averages, and what they are worth."""

import math
from dataclasses import replace

import torch

from ..selection import Check, Verdict, thresholds
from ._result import ImageResult
from .class2d import HalfSums, Model, Placed, Validation, averages


def judged(
    result: ImageResult, model: Model, sums: HalfSums, placed: Placed, validation: Validation | None
) -> ImageResult:
    """Classes that time cut short have no ``validation``, and say nothing of the data."""
    halves = None if validation is None else validation.halves
    found = averages(sums, model, halves)
    counts = placed.classes[~placed.outliers].bincount(minlength=model.classes.K)
    result = replace(
        result,
        images=found.images,
        counts=counts,
        resolutions=torch.full_like(result.weights, math.inf),
        junk=counts == 0,
        outliers=int(placed.outliers.sum()),
        unaligned=int(placed.unaligned.sum()),
    )
    if validation is None:
        return result
    lengths = torch.full_like(result.weights, math.inf) if halves is None else found.resolutions
    junk = lengths.isinf() | (counts < thresholds.LEAST_IMAGES)
    verdict = Verdict((Check("no_class", bool(junk.all()), 0), *validation.checks))
    error = float(found.errors[~junk].sum() / found.energies[~junk].sum()) ** 0.5
    return replace(
        result,
        resolutions=lengths.where(~junk, math.inf) * (result.pixel_size or 1.0),
        junk=junk,
        stability=0.0 if halves is None else halves.stability,
        fits_data=verdict.passed,
        doubt=verdict.doubt,
        failed_checks={code: float(check.statistic) for code, check in verdict.failed.items()},
        expected_error=error if verdict.passed else None,
    )
