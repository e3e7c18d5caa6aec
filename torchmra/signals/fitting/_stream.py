"""Fisher scoring within the one pass, which gives EM's accuracy without reading a row twice.

The moments of the first rows give a start. Each later block of rows is scored at the best estimate
so far, and moves it by that score over the information of all the rows so far. Near the truth the
score is linear in the estimate, so this is what one step on all the rows would give.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product

import torch
from torch import Tensor

from ..._util.clock import Clock
from ..._util.monitor import Monitor
from ...io import Source
from ...mixture import Parameters
from ...moments import Sums, merge, sum_source
from ...optim import FitOptions
from ...selection import DEVIATIONS, NO_SIGNAL
from ...selection.moment_fit import judge_given
from .._metrics import align, offset_factor, relative_error, shift_signals
from .._space import space_of
from ..likelihood import Information, ScoreSum, Unknowns, count_reals, empty_frequencies
from ._fitted import SignalFit, from_signals, tidied
from ._nuisances import Context
from ._settings import SignalSettings
from ._verdict import check_fit, examine_fit

_UNSETTLED = "its steps did not settle"


@dataclass(frozen=True, eq=False)
class Scored:
    """What scoring made of a stream."""

    parameters: Parameters
    """Its signals are whole, with their level."""
    rows: int
    """How many were scored."""
    worth: float
    """Those, and the earlier rows at the worth of their moments."""
    squared_error: float
    """Of the signals, times ``worth``."""


class _FallbackError(Exception):
    """Its message says why the fit must do without scoring."""


class StreamScorer:
    """It holds only the first rows, as many as the sample has, and only until it has started.

    Blocks end at fixed numbers of rows, so the result does not depend on the batches.
    """

    def __init__(
        self,
        options: FitOptions,
        settings: SignalSettings,
        fit_moments: Callable[[Sums, Clock], SignalFit],
    ) -> None:
        self._options, self._settings, self._fit_moments = options, settings, fit_moments
        self._fallback: str | None = None
        self._seen = self._block_end = self._scored = 0
        self._held: list[Tensor] | None = []
        self._sums: Sums | None = None
        self._few: Tensor
        # From the start on:
        self._block: ScoreSum | None = None
        self._information: Information
        self._level: Tensor
        self._worth = 0.0

    def add(self, rows: Tensor) -> None:
        self._block_end = self._block_end or self._settings.sample.rows(rows[0].numel())
        try:
            while len(rows) and self._fallback is None:
                if self._seen == self._block_end:
                    self._end_block()
                size = self._block_end - self._seen
                self._take(rows[:size])
                rows = rows[size:]
        except _FallbackError as error:
            self._fallback, self._held, self._sums = str(error), None, None

    def finish(self, source: Source) -> Scored | str:
        """The estimate over all ranks, or why there is none. All ranks must call it."""
        ranks = source.gather((self._seen, self._finish()))
        parts = [part for _, part in ranks if isinstance(part, Scored)]
        failed = [(seen, part) for seen, part in ranks if isinstance(part, str)]
        # A rank may have been dealt too few rows to start. It is not missed.
        lost = sum(seen for seen, _ in failed) / sum(seen for seen, _ in ranks)
        if lost > self._settings.stream.least_share:
            return max(failed)[1]
        if len({len(part.parameters.weights) for part in parts}) > 1:
            return "the ranks found different numbers of classes"
        return _pooled(parts)

    def _finish(self) -> Scored | str:
        try:
            if self._fallback is None and (self._block is not None or self._held):
                self._end_block()
        except _FallbackError as error:
            return str(error)
        if self._fallback is not None or self._block is None:
            return self._fallback or "the first rows gave no start that was sure enough"
        end = replace(self._block.at, signals=self._block.at.signals + self._level)
        square = self._information.near(self._block.at).squared_error(subsample=True)
        return Scored(end, self._scored, self._worth, square)

    def _take(self, rows: Tensor) -> None:
        self._seen += len(rows)
        if self._block is not None:
            if rows.is_complex() > self._level.is_complex():
                raise _FallbackError("the first rows are real, and later ones complex")
            self._block.add(rows)
        elif self._held is not None:
            self._held.append(rows.clone())  # A stream may fill the same buffer again.
        else:
            self._add_moments(rows)

    def _add_moments(self, rows: Tensor) -> None:
        sums = sum_source(Source(rows, rows.ndim - 1), space_of, Monitor(), self._options.backend)
        sums = replace(sums, bands={})
        self._sums = sums if self._sums is None else merge([self._sums, sums])

    def _end_block(self) -> None:
        growth = self._settings.stream.growth
        if self._block is not None:
            self._step(self._block)
        else:
            growth = self._try_to_start()
        self._block_end = math.ceil(self._seen * growth)

    def _try_to_start(self) -> float:
        """Returns by what factor the rows must grow until the next step, or the next try."""
        settings, K, held, self._held = self._settings.stream, self._options.K, self._held, None
        rows = torch.cat([part.to(held[0].device) for part in held]) if held else None
        if rows is not None:
            self._check_size(count_reals(rows[0]) * (1 if K == "auto" else K))
            self._add_moments(rows)
            self._few = rows[: self._settings.sample.least_rows].clone()
        assert self._sums is not None
        fit = self._fit_moments(self._sums, Clock(self._options.max_seconds))
        if fit.verdict is None or (fit.verdict.misfit or 0) > self._settings.moments.quick_misfit:
            if fit.verdict is None or rows is None:
                raise _FallbackError("the paper's model was not found to fit the first rows")
            return settings.growth  # The search may only have failed.
        signals, weights = fit.model.signals, fit.model.weights
        self._check_size(count_reals(signals))
        error = (fit.expected_error or 0.0) * offset_factor(signals)
        # A class with fewer rows than numbers is most likely a stand-in for one that is missing.
        is_faint = float(weights.min()) * self._seen < count_reals(signals[0])
        if is_faint or K not in ("auto", len(weights)) or fit.has_failed(NO_SIGNAL):
            return settings.longest_wait
        if not error <= settings.start_error:
            wait = (error / settings.start_error) ** 2
            return min(max(wait, settings.growth), settings.longest_wait)

        if (known := self._options.weights) is not None:
            signals, weights = signals[weights.argsort()[known.argsort().argsort()]], known
        self._level, self._sums = signals.mean(), None
        start = Parameters(signals - self._level, weights, fit.model.parameters.variance)
        options, empty = self._options, empty_frequencies(self._few, start.variance)
        unknowns = Unknowns(options.weights is None, options.sigma is None, empty)
        self._information = Information.of(start, unknowns, self._settings.information)
        if rows is None:
            least = self._information.squared_error(subsample=True) / self._seen
            found = ((fit.expected_error or 0.0) * float(signals.norm())) ** 2
            self._worth = self._seen * least / max(found, least)
        else:
            start, self._worth, self._scored = self._maximised(rows, start), len(rows), len(rows)
            if rows.ndim == 2 and (placed := self._repositioned(rows, start)) is not start:
                start = self._maximised(rows, placed)
        self._block = ScoreSum(start, self._level, self._options.backend)
        return settings.growth

    def _check_size(self, reals: int) -> None:
        if reals > (most := self._settings.information.most_unknowns):
            raise _FallbackError(f"the signals have more than {most:,} numbers")

    def _maximised(self, rows: Tensor, point: Parameters) -> Parameters:
        """The likeliest estimate for the first rows, which can be scored more than once."""
        for _ in range(self._settings.stream.first_steps):
            point, length = self._moved(self._scores(rows, point), len(rows))
            if length < self._settings.stream.settled:
                return point
        raise _FallbackError(_UNSETTLED)

    def _repositioned(self, rows: Tensor, point: Parameters) -> Parameters:
        """With each smooth signal at the likeliest of three positions between two samples.

        The moments leave that position open. Half a sample from the true one the likelihood has a
        saddle, which scoring leaves too slowly.
        """
        moved = shift_signals(point.signals, torch.tensor([[1 / 3], [-1 / 3]], dtype=torch.float64))
        changes = (moved[0] - point.signals).norm(dim=1) / point.signals.norm(dim=1)
        smooth = (changes < self._settings.stream.smooth).nonzero()[:, 0].tolist()
        best = self._scores(rows, point).evidence() if smooth else 0.0
        for k, signals in product(smooth, moved):
            trial = replace(point, signals=point.signals.clone())
            trial.signals[k] = signals[k]
            if (evidence := self._scores(rows, trial).evidence()) > best:
                point, best = trial, evidence
        return point

    def _scores(self, rows: Tensor, point: Parameters) -> ScoreSum:
        scores = ScoreSum(point, self._level, self._options.backend)
        scores.add(rows)
        return scores

    def _step(self, block: ScoreSum) -> None:
        if not block.count:
            return
        point, length = self._moved(block, self._worth + block.count)
        # If the block is like the rows before it, the step's square is a chi-square of this mean.
        usual = max(block.count / self._worth, self._settings.stream.least_share)
        spread = math.sqrt(2 / len(self._information.matrix))
        if not length**2 <= usual * (1 + DEVIATIONS * spread) * self._settings.stream.leeway:
            raise _FallbackError(
                f"later rows disagree with its fit of the first {self._seen - block.count:,}, "
                "as when a stream is sorted or drifts"
            )
        self._worth, self._scored = self._worth + block.count, self._scored + block.count
        self._block = ScoreSum(point, self._level, self._options.backend)

    def _moved(self, scores: ScoreSum, worth: float) -> tuple[Parameters, float]:
        """The end of the step, and its length in sampling errors."""
        self._information = information = self._information.near(scores.at)
        step = information.solve(scores.total(information.unknowns), worth)
        if not step.isfinite().all():
            raise _FallbackError(_UNSETTLED)
        return information.moved(scores.at, step), information.length(step, worth)


def _pooled(parts: list[Scored]) -> Scored:
    """The ranks' estimates, each in its own order and position, averaged by their worth."""
    if len(parts) == 1:
        return parts[0]
    first, worth = parts[0].parameters.signals, sum(part.worth for part in parts)
    signals = weights = fractions = torch.zeros((), dtype=torch.float64)
    for part in parts:
        found, share = align(first, part.parameters.signals, subsample=True), part.worth / worth
        signals = signals + share * found.signals
        weights = weights + share * part.parameters.weights[found.order]
        fractions = fractions + share * (found.shifts - found.shifts.round())
    # The position between samples is the mean of all, and not that of the first.
    signals = shift_signals(signals, -fractions.view(-1, *[1] * (first.ndim - 2)))
    variance = sum(part.worth * part.parameters.variance for part in parts) / worth
    rows = sum(part.rows for part in parts)
    return Scored(Parameters(signals, weights, variance), rows, worth, parts[0].squared_error)


def scored_fit(
    scored: Scored | str, other: SignalFit, sums: Sums | None, context: Context
) -> SignalFit | str:
    """The scored estimate as a fit, or why it cannot replace the ``other``, of all the rows."""
    options, settings, count = context.options, context.settings, context.sample.count
    if other.model.findings or other.outliers:
        return "the rows have nuisances, which scoring does not allow for"
    if isinstance(scored, str):
        return scored
    found = scored.parameters
    if not other.explains_data:
        return "the paper's model does not explain all the rows"
    if len(other.model.weights) != len(found.weights):
        return "the first rows showed another number of classes"
    distance = relative_error(other.model.signals, found.signals, subsample=True)
    is_near = distance <= settings.stream.furthest * (other.expected_error or 0.0)
    assert sums is not None
    if not (is_near or _matches_moments(found, sums, context)):
        return "the moments of all the rows refuted its result"
    model = from_signals(found.signals, found.weights, found.variance, {})
    model, rows = replace(model, margin=math.inf), context.rows(settings.nuisances.glance)
    if (residuals := examine_fit(context, model, rows, count)) is not None:
        verdict = check_fit(model, rows, residuals, count, free_weights=options.weights is None)
        if not verdict.passed:
            return "the rows depart from the paper's model, which scoring relies on"
    return replace(
        other,
        model=tidied(model, options),
        sigma=None,
        converged=not context.clock.expired(),
        expected_error=math.sqrt(scored.squared_error / scored.worth) / float(found.signals.norm()),
        scored=scored.rows,
    )


def _matches_moments(found: Parameters, sums: Sums, context: Context) -> bool:
    """As well as true signals would. The moments' own fit may be far off, if they fix little."""
    settings, sums = context.settings.moments, sums.to("cpu")
    exacting = replace(settings, verdict=replace(settings.verdict, off_minimum=0.0))
    options = replace(context.options, K=len(found.weights), model=())
    coefficients = sums.space.analyse(found.signals.to(sums.pivot.dtype))
    return bool(judge_given(sums, coefficients, found.weights, options, exacting).fits_data)
