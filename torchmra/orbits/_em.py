"""The maximum of the likelihood: some steps of EM, and then L-BFGS on the E-step's gradient."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial

import torch
from torch import Tensor

from .._util.clock import Clock
from ..io import Sample, Source
from ..mixture import Passes
from ..optim import StoppingRule
from ..selection import Check, VerdictSettings
from ._flat import Curvature
from ._likelihood import AtomSums, complete_information, fisher_information
from ._run import ActionRun, inverse_root
from ._verdict import ActionFit, Linearisation, centred

# The ascent has stalled, at the limit of rounding, after so many passes without a gain.
_STALL = 10
# The rows decide between two maxima by this log likelihood ratio, beyond what chance gives either.
_DECISIVE = 5.0
# Two maxima are the same within this distance, relative to the signals' spread.
_SAME = 0.02


def fit_rows(
    run: ActionRun, starts: Tensor, sample: Sample, source: Source | None, *, is_blind: bool
) -> ActionFit:
    """On the sample, and then on any source. The moments of all the rows test the result.

    It ``is_blind`` unless the moments have shown where the best maxima must lie.
    """
    flat, rows = run.flat, sample.rows()
    ends, are_likely, few = starts, torch.ones(1), len(rows)
    if len(starts) > 1:
        ends, are_likely, few = _likeliest(run, starts, rows, is_blind)
    ascent = _Ascent(run, [rows], len(rows))
    point = ascent.maximise(ends[0])
    if source is not None and not sample.is_whole and not run.clock.expired():
        passes = Passes(source, sample.count, Clock(), run.monitor)
        ascent = replace(ascent, batches=passes, count=sample.count, history=[])
        point = ascent.maximise(point)

    is_whole = ascent.count == sample.count
    near = Linearisation(flat, point, run.count, run.generator)
    fit = near.fit(slack=1.0 if is_whole else 1 + sample.count / ascent.count)
    assert ascent.information is not None
    curvature = Curvature.of(ascent.information, flat, point)
    variances = curvature.changes.square().sum(1) / ascent.count
    variances = variances if fit.matches else variances + near.change.square()
    fit = fit.with_errors(variances, curvature.undetermined, "no_information")
    if len(starts) > 1 and fit.verdict.passed:
        # A false maximum may have the right moments. So no other may be about as likely, and a
        # blind search must have found this one twice.
        first, *others = flat.signals(ends[: max(int(are_likely.sum()), 2)])
        distances = [flat.symmetry.distance(first, other) for other in others]
        limit = max(
            3 * fit.expected_error * math.sqrt(ascent.count / few), _SAME / centred(first, 1)
        )
        if are_likely[1] and max(distances) > limit:
            fit = replace(fit, expected_error=max(distances))
            fit = fit.plus(Check("rivals", max(distances), limit))
        fit = fit.plus(Check("one_maximum", min(distances) * is_blind, limit))
    run.log(point, "em/log_posterior", max(ascent.history), last=True)
    history = torch.tensor(ascent.history, dtype=torch.float64)
    return replace(
        fit,
        converged=ascent.converged and not run.clock.expired(),
        passes=len(history),
        log_posterior=history.cummax(0).values.unique_consecutive(),
        sample_count=None if is_whole else ascent.count,
    )


def _likeliest(
    run: ActionRun, starts: Tensor, rows: Tensor, is_blind: bool
) -> tuple[Tensor, Tensor, int]:
    """Where the starts end, the likeliest first; which are about as likely; and on how many rows.

    While such ends differ, they go on with more rows.
    """
    flat, few = run.flat, rows[: _start_rows(run, starts)]
    ends, costs = _Ascent(run, [few], len(few)).from_random(starts)
    for _ in range(run.settings.blind_rounds - 1 if is_blind and flat.options.temper else 0):
        if len(few) * (costs[1] - costs[0]) > 1 and not run.clock.expired():
            more = _Ascent(run, [few], len(few)).from_random(flat.draw(len(starts), run.generator))
            costs, order = torch.cat([costs, more[1]]).sort()
            ends = torch.cat([ends, more[0]])[order]
    while True:
        are_likely = len(few) * (costs - costs[0]) < _DECISIVE + math.sqrt(flat.n)
        signals, distinct = flat.signals(ends), [0]
        for j in range(1, int(are_likely.sum())):
            distances = (flat.symmetry.distance(signals[i], signals[j]) for i in distinct)
            distinct += [j] * (centred(signals[0], min(distances)) > _SAME)
        if len(distinct) == 1 or len(few) == len(rows) or run.clock.expired():
            return ends, are_likely, len(few)
        few = rows if 8 * len(few) > len(rows) else rows[: 4 * len(few)]
        finalists = sorted({1, *distinct[: run.settings.finalists]})
        ascents = [_Ascent(run, [few], len(few)) for _ in finalists]
        ends = torch.stack(list(map(_Ascent.maximise, ascents, ends[finalists])))
        costs, order = ends.new_tensor([-max(own.history) for own in ascents]).sort()
        ends = ends[order]


def one_more_class(run: ActionRun, fit: ActionFit, sample: Sample) -> Check:
    """What the likelihood gains if a class is split. The ``run`` has room for it."""
    flat, K, starts = run.flat, fit.flat.K, []
    rows = sample.rows(4 * _start_rows(run, flat.draw(1, run.generator)))
    for k in range(K):
        weights = fit.flat.weights(fit.point)[[*range(K), k]]
        weights[[k, K]] /= 2
        variance = float(fit.flat.variance(fit.point))
        starts.append(flat.encode(fit.signals[[*range(K), k]], weights, variance))
    points = torch.stack(starts)
    points[:, K * flat.d : (K + 1) * flat.d] += 0.2 * torch.randn(
        K, flat.d, generator=run.generator
    )
    best = _Ascent(run, [rows], len(rows)).from_random(points)[0][:1]
    before, after = AtomSums.of([rows], fit.flat, fit.point[None]), AtomSums.of([rows], flat, best)
    gain = len(rows) * float(after.log_likelihoods - before.log_likelihoods)
    # The smaller fit is of all the rows, so on these the larger gains for every unknown.
    return Check("one_more_class", gain, flat.n + VerdictSettings.overfit * flat.d)


def _start_rows(run: ActionRun, starts: Tensor) -> int:
    return max(run.settings.start_work // run.flat.atoms(starts[:1]).values.shape[1], 1000)


def likelihood_error(run: ActionRun, point: Tensor, count: int) -> float:
    """The relative error that the maximum of so many rows' likelihood should have."""
    information = fisher_information(run.flat, point, run.settings.information_rows, run.generator)
    changes = Curvature.of(information, run.flat, point).changes
    return float(changes.norm() / run.flat.signals(point).norm()) / math.sqrt(count)


@dataclass(eq=False)
class _Ascent:
    run: ActionRun
    batches: Iterable[Tensor]
    count: int
    history: list[float] = field(default_factory=list)
    """The first start's log likelihood in each pass."""
    information: Tensor | None = None
    converged: bool = False

    def from_random(self, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Where each start ends and at what cost, the likeliest first."""
        flat, settings = self.run.flat, self.run.settings
        points = self._plain_steps(starts, settings.random_plain_steps, flat.unit / 2)
        root = inverse_root(complete_information(flat, points[0]))
        # The cost is about 15 for each number of a row, so this is a gain of a tenth in all.
        rule = StoppingRule(settings.start_passes, 0.1 / (15 * flat.D * self.count))
        ends = self.run.descend(self._evaluate, points, root, rule)
        return ends.points[ends.costs.argsort()], ends.costs.sort().values

    def maximise(self, point: Tensor) -> Tensor:
        flat, settings, history = self.run.flat, self.run.settings, self.history
        if self.information is None or not settings.accelerate:
            steps = min(settings.plain_steps if settings.accelerate else math.inf, settings.passes)
            point = self._plain_steps(point[None], int(steps), flat.unit / 100)[0]
            self.information = self._information_at(point)
        self.converged = len(history) < settings.passes
        if not (settings.accelerate and self.converged):
            return point
        # The damping bounds a step where a probability is near zero, or the signals are vague.
        root = inverse_root(self.information + 1e-3 * complete_information(flat, point))
        least = settings.tolerance * math.sqrt(flat.sizes[0] / self.count)

        def is_done(gradients: Tensor) -> bool:
            has_stalled = max(history[-_STALL:]) <= max(history[:-_STALL], default=-math.inf)
            self.converged = float(gradients.norm()) < least or has_stalled
            return self.converged

        rule = StoppingRule(settings.passes - len(history), -1.0)
        point = self.run.descend(self._evaluate, point[None], root, rule, 0, is_done).points[0]
        self.information = self._information_at(point)
        return point

    def _plain_steps(self, points: Tensor, steps: int, least_variance: float) -> Tensor:
        """EM. Its M-step is a few iterations of L-BFGS, and then sigma in closed form."""
        run, flat = self.run, self.run.flat
        points = flat.with_variance(points, flat.variance(points).clamp_min(least_variance))
        root = flat.with_variance(inverse_root(complete_information(flat, points[0])).T, 0.0).T
        for step in range(steps):
            sums = self._expect(points)
            surrogate = partial(sums.surrogate, flat)
            points = run.descend(surrogate, points, root, run.settings.m_step).points
            distances = sums.squared_distance(flat, flat.atoms(points), slice(None))
            points = flat.with_variance(points, distances / flat.D)
            has_ended = step and len(points) == 1 and self.history[-1] - self.history[-2] < 1e-9
            if has_ended or run.clock.expired():
                break
        return points

    def _evaluate(self, points: Tensor, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Minus the log likelihood, with a constant that makes it positive, as ``lbfgs`` needs."""
        flat, sums = self.run.flat, self._expect(points)
        constant = flat.D / 2 * math.log(2 * math.pi * flat.least_variance)
        return -sums.log_likelihoods - constant, sums.surrogate(flat, points, slice(None))[1]

    def _expect(self, points: Tensor) -> AtomSums:
        sums = AtomSums.of(self.batches, self.run.flat, points)
        self.history.append(float(sums.log_likelihoods.nan_to_num(-math.inf)[0]))
        if len(points) == 1 and self.history[-1] == max(self.history):
            self.run.log(points[0], "em/log_posterior", self.history[-1])
        return sums

    def _information_at(self, point: Tensor) -> Tensor:
        run = self.run
        return fisher_information(run.flat, point, run.settings.information_rows, run.generator)
