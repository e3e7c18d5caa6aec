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
from ..selection import Check
from ._flat import Curvature
from ._likelihood import AtomSums, complete_information, fisher_information
from ._run import ActionRun, inverse_root
from ._verdict import ActionFit, Linearisation, centred

# The ascent has stalled, at the limit of rounding, after so many passes without a gain.
_STALL = 10


def fit_rows(run: ActionRun, starts: Tensor, sample: Sample, source: Source | None) -> ActionFit:
    """On the sample, and then on any source. The moments of all the rows test the result."""
    flat, rows = run.flat, sample.rows()
    ends, few = _likeliest(run, starts, rows) if len(starts) > 1 else (starts, len(rows))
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
        # A false maximum may have the right moments, so two starts must have found this one.
        first, second = flat.signals(ends[:2])
        limit = 2 * fit.expected_error * math.sqrt(ascent.count / few)
        limit = max(limit, 0.01 / centred(first, 1))
        fit = fit.plus(Check("one_maximum", flat.symmetry.distance(first, second), limit))
    run.log(point, "em/log_posterior", max(ascent.history), last=True)
    history = torch.tensor(ascent.history, dtype=torch.float64)
    return replace(
        fit,
        converged=ascent.converged and not run.clock.expired(),
        passes=len(history),
        log_posterior=history.cummax(0).values.unique_consecutive(),
        sample_count=None if is_whole else ascent.count,
    )


def _likeliest(run: ActionRun, starts: Tensor, rows: Tensor) -> tuple[Tensor, int]:
    """Where the starts end, the likeliest first, and on how many rows.

    While the best two differ, the best go on with more rows. So does the first of all, afresh.
    """
    flat, settings, going = run.flat, run.settings, starts
    count = max(settings.start_work // flat.atoms(starts[:1]).values.shape[1], 1000)
    for few in (rows[: count * growth] for growth in settings.growths):
        ends = _Ascent(run, [few], len(few)).from_random(going)
        first, second = flat.signals(ends[:2])
        if len(few) == len(rows) or centred(first, flat.symmetry.distance(first, second)) < 0.02:
            break
        going = torch.cat([ends[:3], starts[:1]])
    return ends, len(few)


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

    def from_random(self, starts: Tensor) -> Tensor:
        """Where each start ends, the likeliest first."""
        flat, settings = self.run.flat, self.run.settings
        points = self._plain_steps(starts, settings.random_plain_steps, flat.unit / 2)
        root = inverse_root(complete_information(flat, points[0]))
        # The cost is about 15 for each number of a row, so this is a gain of a tenth in all.
        rule = StoppingRule(settings.start_passes, 0.1 / (15 * flat.D * self.count))
        ends = self.run.descend(self._evaluate, points, root, rule)
        return ends.points[ends.costs.argsort()]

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
        if len(history) > _STALL:  # After a long way, it is no longer that of the start.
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
