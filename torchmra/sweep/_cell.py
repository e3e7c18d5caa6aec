"""One cell of a sweep: draw a problem, solve it, measure the outcome."""

import math
import time
from contextlib import suppress
from dataclasses import astuple, replace
from typing import Any

import scipy.ndimage
import torch
from torch import Tensor

from .._pipeline import Measured
from .._result import Result
from .._util.clock import Clock
from .._util.devices import CPU, check_device, home_of, moved, send, whatever_the_default
from .._util.face import inner
from .._util.monitor import Monitor
from ..images import ImagePipeline, align_images, image_error, simulate_images
from ..io import Source
from ..optim import FitOptions
from ..selection.moment_fit import Estimate
from ..signals import (
    Moments,
    SignalPipeline,
    align,
    cramer_rao_bound,
    max_identifiable,
    relative_error,
    run_em,
    simulate,
    tv_distance,
)
from ..signals.fitting import RefinementSettings, SignalFit, SignalSettings, moment_fit
from ..signals.likelihood import DataStatistics
from ..volumes import VolumePipeline, align_volumes, ball, resized, simulate_particles
from ._config import Cell, Config, digest

# The paper's marks of a global optimum, and of a start that found the true signals.
_OPTIMAL_COST, _RECOVERED_ERROR = 1e-16, 1e-5
# With noise, the error must be within this factor of the predicted one, and under the cap.
_NOISY_SLACK, _NOISY_CAP = 3.0, 0.5
# The standard deviation of the blur of random images, in pixels.
_BLUR = 2.0

# In boxes: the deviation of the blur, and the radius and the edge of the ball that is filled.
_VOLUME_BLUR, _RADIUS, _EDGE = 0.035, 0.22, 0.16
# The relative error of a volume that correlates at 0.9.
_RECOVERED_VOLUME_ERROR = 0.44


def cell_seed(config: Config, cell: Cell) -> int:
    """Depends on the cell and the base seed alone, so solvers are compared on the same problems."""
    return int(digest([config.seed, *astuple(cell)])[:12], 16)


@whatever_the_default
def draw_truth(config: Config, cell: Cell) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(cell_seed(config, cell))
    if config.data.kind == "images":
        truth = _smooth_images(cell.K, cell.L, generator)
    elif config.data.kind == "volumes":
        truth = smooth_volumes(cell.K, cell.L, generator)
    else:
        truth = torch.randn(cell.K, cell.L, dtype=torch.float64, generator=generator)
    weights = torch.rand(cell.K, dtype=torch.float64, generator=generator)
    weights = weights if config.data.weights == "random" else torch.ones_like(weights)
    return truth, weights / weights.sum()


def _smooth_images(K: int, side: int, generator: torch.Generator) -> Tensor:
    """Of unit variance, fading out toward the rim."""
    noise = torch.randn(K, side, side, dtype=torch.float64, generator=generator)
    blurred = torch.from_numpy(scipy.ndimage.gaussian_filter(noise.numpy(), (0, _BLUR, _BLUR)))
    axis = torch.linspace(-1, 1, side)
    images = blurred * ((axis.hypot(axis[:, None]) / 0.9).clamp_max(1) * math.pi / 2).cos() ** 2
    return images / images.std()


@whatever_the_default
def run_cell(config: Config, cell: Cell, monitor: Monitor) -> list[dict[str, Any]]:
    """One row of outcomes for each of the experiment's methods. All use the paper's model."""
    check_device(config.device, "device=cpu")
    seed, (truth, weights) = cell_seed(config, cell), draw_truth(config, cell)
    options = config.fit_options(
        cell.K,
        sigma=cell.sigma if config.model.known_sigma else None,
        weights=weights if config.model.known_weights else None,
        seed=seed + 1,
    )
    if config.data.kind == "signals":
        return _signal_rows(config, cell, options, truth, weights, monitor)
    if config.data.kind == "volumes":
        return volume_rows(config, cell, options, truth, weights, monitor)
    assert config.data.N is not None
    images = simulate_images(truth.float(), config.data.N, cell.sigma, weights, seed)
    began = time.perf_counter()
    result = ImagePipeline(options, monitor).run(Source(images, 2, device=config.device))
    seconds, order = time.perf_counter() - began, align_images(truth, result.images).order
    outcome = _outcome(config, result, image_error(truth, result.images), weights, order)
    facts = {"snr": cell.sigma**-2 if cell.sigma else None, "smallest_weight": float(weights.min())}
    return [{"method": "moments", **facts, "seconds": seconds, **outcome, "capped": None}]


def _signal_rows(
    config: Config,
    cell: Cell,
    options: FitOptions,
    truth: Tensor,
    weights: Tensor,
    monitor: Monitor,
) -> list[dict[str, Any]]:
    methods, passes = config.experiment.methods, config.experiment.em_passes
    settings = SignalSettings(refinement=RefinementSettings(most_passes=passes))
    pipeline = SignalPipeline(replace(options, refine=True), monitor, settings)

    def row(method: str, fit: SignalFit, seconds: float) -> dict[str, Any]:
        result = pipeline.result(fit)
        error, order = relative_error(truth, result.signals), align(truth, result.signals).order
        return {
            "method": method,
            "bound": max_identifiable(cell.L, config.model.known_weights),
            "smallest_weight": float(weights.min()),
            "seconds": seconds,
            **_outcome(config, result, error, weights, order),
            "passes": result.passes or None,
            "capped": not result.converged if result.passes else None,
        }

    rows, source = [], None
    if config.data.N is None:
        began = time.perf_counter()
        exact = inner(Moments.from_signals(truth, weights, cell.sigma))
        measured = pipeline.for_search(Measured(exact.to(home_of(config.device))))
    else:
        observations = simulate(truth, config.data.N, cell.sigma, weights, cell_seed(config, cell))
        source = Source(send(observations, config.device))
        began = time.perf_counter()
        measured = pipeline.for_search(pipeline.measure(source))
    if {"moments", "refined"} & set(methods):
        estimate = pipeline.estimate(measured, Clock(options.max_seconds))
        fit = moved(moment_fit(estimate, options, config.data.N), CPU)
        rows.append(row("moments", fit, fitted := time.perf_counter() - began))
        if source is None and not options.temper:
            rows[0] |= _count_starts(truth, weights, estimate)
        if source is not None and "refined" in methods:
            began = time.perf_counter()
            fit = pipeline.refine(fit, source, measured, Clock())
            rows.append(row("refined", fit, fitted + time.perf_counter() - began))
    if source is not None and measured.sample is not None and "em" in methods:
        assert measured.sums is not None
        began, statistics = time.perf_counter(), DataStatistics.of_sums(measured.sums)
        plain = RefinementSettings(accelerate=False, prior_variance=1.0, most_passes=passes)
        context = replace(
            pipeline.context(measured, Clock()), settings=SignalSettings(refinement=plain)
        )
        fit = run_em(context, source, statistics, None)
        rows.append(row("em", fit, time.perf_counter() - began))
    if source is not None and "one_pass" in methods:
        began, default = (
            time.perf_counter(),
            SignalPipeline(replace(options, refine="auto"), monitor),
        )
        fit = default.search(
            default.for_search(default.measure(source)), Clock(options.max_seconds)
        )
        rows.append(row("one_pass", moved(fit, CPU), time.perf_counter() - began))
        with suppress(ValueError):  # Signals that are too large for it have no bound.
            least = cramer_rao_bound(truth, source.total or 1, cell.sigma, weights)
            rows[-1]["cramer_rao_bound"] = least
    return [row for row in rows if row["method"] in methods]


def _outcome(
    config: Config, result: Result, error: float, weights: Tensor, order: Tensor
) -> dict[str, Any]:
    recovered = error < _RECOVERED_ERROR if config.data.N is None else None
    if config.data.N is not None and result.expected_error is not None:
        allowed = max(_NOISY_SLACK * result.expected_error, _RECOVERED_ERROR)
        recovered = error < min(allowed, _NOISY_CAP)
    return {
        "cost": result.cost,
        "relative_error": error,
        "tv_error": tv_distance(weights, result.weights.cpu()[order]),
        "recovered": recovered,
        "expected_error": result.expected_error,
        "fits_data": result.fits_data,
    }


def _count_starts(truth: Tensor, weights: Tensor, estimate: Estimate) -> dict[str, Any]:
    """The paper's statistics. It reports the worst optimum, since none can be told from another."""
    starts, costs, errors, distances = estimate.starts, estimate.start_costs, [], []
    for start in (costs <= _OPTIMAL_COST).nonzero()[:, 0].tolist():
        found = align(truth, estimate.space.synthesise(starts.coefficients[start]))
        errors.append(float((found.signals - truth).norm() / truth.norm()))
        distances.append(tv_distance(weights, starts.weights[start].cpu()[found.order]))
    recovered = sum(error < _RECOVERED_ERROR for error in errors)
    return {
        "starts": len(costs),
        "starts_optimal": len(errors),
        "starts_recovered": recovered,
        "recovered": recovered > 0,
        "worst_optimal_error": max(errors, default=None),
        "worst_optimal_tv_error": max(distances, default=None),
    }


def numbers_of(rows: list[dict[str, Any]]) -> dict[str, float]:
    """The outcomes that go into the HParams table."""
    names = ("cost", "relative_error", "tv_error", "seconds", "recovered")
    return {
        name if row is rows[0] else f"{row['method']}_{name}": float(row[name])
        for row in rows
        for name in names
        if row[name] is not None and math.isfinite(row[name])
    }


# A cell of volumes: draw some, project them, fit them and measure the outcome.


def smooth_volumes(K: int, side: int, generator: torch.Generator) -> Tensor:
    """Their projections have about unit variance."""
    noise = torch.randn(K, side, side, side, generator=generator).numpy()
    blurred = scipy.ndimage.gaussian_filter(noise, _VOLUME_BLUR * side, axes=(1, 2, 3))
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
                "recovered": error < _RECOVERED_VOLUME_ERROR,
                "stability": result.stability,
                "fits_data": result.fits_data,
            }
        )
    return rows
