"""A cell of volumes: draw some, project them, fit them and measure the outcome."""

import time
from dataclasses import replace
from typing import Any

import scipy.ndimage
import torch
from torch import Tensor

from .._util.monitor import Monitor
from ..io import Source
from ..optim import FitOptions
from ..signals import tv_distance
from ..volumes import VolumePipeline, align_volumes, ball, resized, simulate_particles
from ._config import Cell, Config

# In boxes: the deviation of the blur, and the radius and the edge of the ball that is filled.
_BLUR, _RADIUS, _EDGE = 0.035, 0.22, 0.16
# The relative error of a volume that correlates at 0.9.
_RECOVERED_ERROR = 0.44


def smooth_volumes(K: int, side: int, generator: torch.Generator) -> Tensor:
    """Their projections have about unit variance."""
    noise = torch.randn(K, side, side, side, generator=generator).numpy()
    blurred = scipy.ndimage.gaussian_filter(noise, _BLUR * side, axes=(1, 2, 3))
    volumes = torch.from_numpy(blurred) * ball(side, _RADIUS, _EDGE)
    return volumes / torch.stack([volumes.sum(axis) for axis in (1, 2, 3)]).std()


def volume_rows(
    config: Config,
    cell: Cell,
    options: FitOptions,
    truth: Tensor,
    weights: Tensor,
    monitor: Monitor,
) -> list[dict[str, Any]]:
    assert config.data.N is not None and options.seed is not None  # noqa: PT018
    particles = simulate_particles(truth, config.data.N, cell.sigma, weights, options.seed - 1)
    rows = []
    for method in config.experiment.methods:
        pipeline = VolumePipeline(replace(options, refine=method == "em"), monitor)
        began = time.perf_counter()
        result = pipeline.run(Source(particles, 2, device=config.device))
        seconds, found = time.perf_counter() - began, result.volumes.cpu()
        # The moments are of particles cropped to fewer pixels, which keep their values.
        wanted = resized(truth, found.shape[1]) * (found.shape[1] / cell.L) ** 2
        aligned = align_volumes(wanted, found)
        error = float((aligned.signals - wanted).norm() / wanted.norm())
        rows.append(
            {
                "method": method,
                "snr": cell.sigma**-2 if cell.sigma else None,
                "smallest_weight": float(weights.min()),
                "seconds": seconds,
                "cost": result.cost,
                "relative_error": error,
                "tv_error": tv_distance(weights, result.weights.cpu()[aligned.order]),
                "recovered": error < _RECOVERED_ERROR,
                "stability": result.stability,
                "fits_data": result.fits_data,
            }
        )
    return rows
