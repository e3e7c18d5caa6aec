"""One cell of a sweep: draw a problem, solve it, measure the outcome."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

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
from ..orbits import Action, ActionSearch, ActionSettings, Central, MomentPlan, PlainMoments
from ..selection.moment_fit import Estimate
from ..signals import (
    FitResult,
    Moments,
    SignalPipeline,
    align,
    cramer_rao_bound,
    run_action,
    run_em,
    simulate,
    tv_distance,
)
from ..signals.fitting import RefinementSettings, SignalSettings, moment_fit
from ..signals.likelihood import DataStatistics
from ..volumes import VolumePipeline, align_volumes, ball, resized, simulate_particles
from ._config import Cell, Config, digest

_Fitted: TypeAlias = tuple[str, FitResult, float, dict[str, Any]]
"""A method, its result, its seconds, and any more columns."""
_REFINE: dict[str, bool | Literal["auto"]] = {
    "moments": False,
    "one_pass": "auto",
    "refined": True,
    "em": True,
}

_BOUNDS: dict[tuple[str, int, float], float] = {}
"""Cells along N share one."""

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
    return int(digest([config.seed, *cell.axes().values()])[:12], 16)


def _truth_seed(config: Config, cell: Cell) -> int:
    return cell_seed(config, replace(cell, sigma=-1.0, N=None) if config.has_same_signals else cell)


@whatever_the_default
def draw_truth(config: Config, cell: Cell) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(_truth_seed(config, cell))
    if config.data.kind == "images":
        truth = _smooth_images(cell.K, cell.L, generator)
    elif config.data.kind == "volumes":
        truth = smooth_volumes(cell.K, cell.L, generator)
    elif config.data.signals is not None:
        truth = config.given_signals()[: cell.K]
    else:
        shape = (cell.L,) if (action := config.action_for(cell.L)) is None else action.shape
        truth = torch.randn(cell.K, *shape, dtype=torch.float64, generator=generator)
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
        return SignalCell(config, cell, options, truth, weights, monitor).rows()
    if config.data.kind == "volumes":
        return volume_rows(config, cell, options, truth, weights, monitor)
    images = simulate_images(truth.float(), config.count(cell) or 0, cell.sigma, weights, seed)
    began = monitor.seconds()
    result = ImagePipeline(options, monitor).run(Source(images, 2, device=config.device))
    seconds, order = monitor.seconds() - began, align_images(truth, result.images).order
    outcome = _outcome(result, image_error(truth, result.images), weights, order)
    facts = {"snr": cell.sigma**-2 if cell.sigma else None, "smallest_weight": float(weights.min())}
    return [{"method": "moments", **facts, "seconds": seconds, **outcome, "capped": None}]


@dataclass(eq=False)
class SignalCell:
    config: Config
    cell: Cell
    options: FitOptions
    truth: Tensor
    weights: Tensor
    monitor: Monitor

    def rows(self) -> list[dict[str, Any]]:
        config, cell, truth, weights = self.config, self.cell, self.truth, self.weights
        action, N, source, least = self._true_action(), config.count(cell), None, None
        if N is not None:
            seed = cell_seed(config, cell)
            observations = simulate(truth, N, cell.sigma, weights, seed, action=action)
            source = Source(send(observations, config.device), observations.ndim - 1)
            least = self._bound_of_one(action) / math.sqrt(N)
        facts = {"bound": config.bound(cell.L), "smallest_weight": float(weights.min())}
        fits = self._under_shifts(source) if action is None else self._under(action, source)
        rows = []
        for method, result, seconds, more in fits:
            found = align(truth, result.signals, action=action)
            error = float((found.signals - truth).norm() / truth.norm())
            row = {"method": method, **facts, "seconds": seconds}
            row |= _outcome(result, error, weights, found.order)
            if action is not None and N is not None and not result.fits_data:
                row["recovered"] = False  # Its expected error may be infinite.
            row["passes"] = result.passes or None
            row["capped"] = not result.converged if result.passes else None
            rows.append(
                row | more | ({"cramer_rao_bound": least} if least and least < math.inf else {})
            )
        return [row for row in rows if row["method"] in config.experiment.methods]

    def _bound_of_one(self, action: Action | None) -> float:
        """For one observation. It can take longer than a fit, so it is left out of mere maps."""
        config, cell = self.config, self.cell
        has_curves = config.N or len(config.snr or config.sigma) > 1
        if not (has_curves or "one_pass" in config.experiment.methods):
            return math.inf
        key = config.key(), _truth_seed(config, cell), cell.sigma
        if key not in _BOUNDS:
            _BOUNDS[key] = math.inf
            with suppress(ValueError):  # Signals that are too large for it have no bound.
                _BOUNDS[key] = cramer_rao_bound(
                    self.truth, 1, cell.sigma, self.weights, action=action
                )
        return _BOUNDS[key]

    def _true_action(self) -> Action | None:
        action = self.config.action_for(self.cell.L)
        if action is not None and self.config.data.distribution == "random":
            generator = torch.Generator().manual_seed(_truth_seed(self.config, self.cell) + 2)
            logits = torch.randn(len(action.distribution), dtype=torch.float64, generator=generator)
            action.distribution = logits.softmax(0)
        return action

    def _begin(self, method: str) -> float:
        """Its time, and its own curves in the log."""
        if len(self.config.experiment.methods) > 1:
            self.monitor.begin_curves(method)
        return self.monitor.seconds()

    def _under(self, action: Action, source: Source | None) -> Iterator[_Fitted]:
        config, order = self.config, self.config.model.order
        data: Source | Central | None = source
        if data is None:
            exact = PlainMoments.from_signals(
                self.truth, self.weights, self.cell.sigma, action=action, order=order
            )
            data = inner(exact)
        # What a fit learns, it is not told.
        given = config.action_for(self.cell.L) if action.learn_distribution else action
        assert given is not None
        for method in config.experiment.methods:
            began, options = self._begin(method), replace(self.options, refine=_REFINE[method])
            settings = ActionSettings(passes=config.experiment.em_passes, accelerate=method != "em")
            work = ActionSearch.fit
            if method == "em":
                options, work = replace(options, restarts=1), ActionSearch.em
            result = run_action(
                data, given, options, MomentPlan(order), self.monitor, work, settings
            )
            yield method, result, self.monitor.seconds() - began, {}

    def _under_shifts(self, source: Source | None) -> Iterator[_Fitted]:
        config, options, monitor = self.config, self.options, self.monitor
        methods, passes = config.experiment.methods, config.experiment.em_passes
        settings = SignalSettings(refinement=RefinementSettings(most_passes=passes))
        pipeline = SignalPipeline(replace(options, refine=True), monitor, settings)
        began = self._begin("moments")
        if source is None:
            exact = inner(Moments.from_signals(self.truth, self.weights, self.cell.sigma))
            measured = pipeline.for_search(Measured(exact.to(home_of(config.device))))
        else:
            measured = pipeline.for_search(pipeline.measure(source))
        if {"moments", "refined"} & set(methods):
            estimate = pipeline.estimate(measured, Clock(options.max_seconds))
            fit = moved(moment_fit(estimate, options, config.count(self.cell)), CPU)
            fitted, more = monitor.seconds() - began, {}
            if source is None and not options.temper:
                more = _count_starts(self.truth, self.weights, estimate)
            yield "moments", pipeline.result(fit), fitted, more
            if source is not None and "refined" in methods:
                began = self._begin("refined") - fitted
                fit = pipeline.refine(fit, source, measured, Clock())
                yield "refined", pipeline.result(fit), monitor.seconds() - began, {}
        if source is not None and measured.sample is not None and "em" in methods:
            assert measured.sums is not None
            began, statistics = self._begin("em"), DataStatistics.of_sums(measured.sums)
            plain = RefinementSettings(accelerate=False, prior_variance=1.0, most_passes=passes)
            context = pipeline.context(measured, Clock())
            context = replace(context, settings=SignalSettings(refinement=plain))
            fit = run_em(context, source, statistics, None)
            yield "em", pipeline.result(fit), monitor.seconds() - began, {}
        if source is not None and "one_pass" in methods:
            began = self._begin("one_pass")
            default = SignalPipeline(replace(options, refine="auto"), monitor)
            measured = default.for_search(default.measure(source))
            fit = moved(default.search(measured, Clock(options.max_seconds)), CPU)
            yield "one_pass", pipeline.result(fit), monitor.seconds() - began, {}


def _outcome(result: Result, error: float, weights: Tensor, order: Tensor) -> dict[str, Any]:
    recovered = error < _RECOVERED_ERROR if result.count is None else None
    if result.count is not None and result.expected_error is not None:
        allowed = max(_NOISY_SLACK * result.expected_error, _RECOVERED_ERROR)
        recovered = error < min(allowed, _NOISY_CAP)
    return {
        "cost": result.cost,
        "relative_error": error,
        "tv_error": tv_distance(weights, result.weights.cpu()[order.cpu()]),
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
    N, seed = config.count(cell) or 0, cell_seed(config, cell)
    particles = simulate_particles(truth, N, cell.sigma, weights, seed)
    rows = []
    for method in config.experiment.methods:
        pipeline = VolumePipeline(replace(options, refine=method == "em"), monitor)
        if len(config.experiment.methods) > 1:
            monitor.begin_curves(method)
        began = monitor.seconds()
        result = pipeline.run(Source(particles, 2, device=config.device))
        seconds, found = monitor.seconds() - began, result.volumes.cpu()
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
