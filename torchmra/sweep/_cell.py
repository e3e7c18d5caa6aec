"""One cell of a sweep: draw a problem, solve it, measure the outcome."""

import math
import time
from dataclasses import astuple
from typing import Any

import torch
from torch import Tensor

from .._clock import Clock
from ..data import Source, compute_moments, simulate
from ..em import Survey, refine_result, run_em
from ..metrics import align, relative_error, tv_distance
from ..moments import Moments, max_identifiable
from ..monitor import Monitor
from ..solve import FitResult, Mixture, fit_moments, signal_search
from ._config import Cell, Config, digest

# The paper's marks of a global optimum, and of a start that found the true signals.
_OPTIMAL_COST, _RECOVERED_ERROR = 1e-16, 1e-5
# With noise, the error must be within this factor of the predicted one, and under the cap.
_NOISY_SLACK, _NOISY_CAP = 3.0, 0.5


def cell_seed(config: Config, cell: Cell) -> int:
    """Depends on the cell and the base seed alone, so solvers are compared on the same problems."""
    return int(digest([config.seed, *astuple(cell)])[:12], 16)


def draw_truth(config: Config, cell: Cell) -> tuple[Tensor, Tensor]:
    generator = torch.Generator().manual_seed(cell_seed(config, cell))
    signals = torch.randn(cell.K, cell.L, dtype=torch.float64, generator=generator)
    weights = torch.rand(cell.K, dtype=torch.float64, generator=generator)
    weights = weights if config.data.weights == "random" else torch.ones_like(weights)
    return signals, weights / weights.sum()


def run_cell(config: Config, cell: Cell, monitor: Monitor) -> list[dict[str, Any]]:
    """One row of outcomes for each of the experiment's methods."""
    seed, (truth, weights) = cell_seed(config, cell), draw_truth(config, cell)
    methods, cap = config.experiment.methods, config.experiment.em_passes
    options = config.fit_options(
        cell.K,
        sigma=cell.sigma if config.model.known_sigma else None,
        weights=weights if config.model.known_weights else None,
        seed=seed + 1,
    )
    facts = {
        "bound": max_identifiable(cell.L, config.model.known_weights),
        "smallest_weight": float(weights.min()),
    }

    def row(method: str, result: FitResult, seconds: float) -> dict[str, Any]:
        error, order = relative_error(truth, result.signals), align(truth, result.signals).order
        recovered = error < _RECOVERED_ERROR if config.data.N is None else None
        if config.data.N is not None and result.expected_error is not None:
            recovered = error < min(
                max(_NOISY_SLACK * result.expected_error, _RECOVERED_ERROR), _NOISY_CAP
            )
        return {
            "method": method,
            **facts,
            "seconds": seconds,
            "cost": result.cost,
            "relative_error": error,
            "tv_error": tv_distance(weights, result.weights[order]),
            "recovered": recovered,
            "expected_error": result.expected_error,
            "fits_data": result.fits_data,
            "passes": result.passes or None,
            "capped": not result.converged if result.passes else None,
        }

    rows, source = [], None
    if config.data.N is None:
        began, moments = time.perf_counter(), Moments.from_signals(truth, weights, cell.sigma)
    else:
        observations = simulate(truth, config.data.N, cell.sigma, weights, seed)
        began, source = time.perf_counter(), Source(observations)
        moments = compute_moments(observations)
    if {"moments", "refined"} & set(methods):
        clock = Clock(options.max_seconds)
        search = signal_search(moments, options, clock, monitor)
        result, solution = fit_moments(moments, options, search)
        rows.append(row("moments", result, fitted := time.perf_counter() - began))
        if source is None and not options.temper:
            assert solution.starts is not None
            assert search.render is not None
            starts = Mixture(search.render(solution.starts), solution.starts.weights)
            rows[0] |= _count_starts(truth, weights, starts, solution.start_costs)
        if source is not None and "refined" in methods:
            began = time.perf_counter()
            result = refine_result(source, moments, result, options, Clock(), monitor, cap)
            rows.append(row("refined", result, fitted + time.perf_counter() - began))
    if source is not None and "em" in methods:
        began, survey = time.perf_counter(), Survey.of_moments(moments)
        result = run_em(
            source,
            survey,
            options,
            None,
            Clock(),
            monitor,
            accelerate=False,
            most_passes=cap,
            prior_variance=1.0,
        )
        rows.append(row("em", result, time.perf_counter() - began))
    return [own for own in rows if own["method"] in methods]


def _count_starts(truth: Tensor, weights: Tensor, starts: Mixture, costs: Tensor) -> dict[str, Any]:
    """The paper's statistics. It reports the worst optimum, since none can be told from another."""
    errors, distances = [], []
    for start in (costs <= _OPTIMAL_COST).nonzero()[:, 0].tolist():
        found = align(truth, starts.coefficients[start])
        errors.append(float((found.signals - truth).norm() / truth.norm()))
        distances.append(tv_distance(weights, starts.weights[start, found.order]))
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
