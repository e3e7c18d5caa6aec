"""The search for K classes, and the tests of what it found.

It starts from one class and splits, since EM from random starts stays at round blobs. It is cut
into stages, between which it can be resumed.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._util.checks import Array
from ...mixture import Passes, merge, split
from ...optim import FitOptions
from ...selection import Check, Effect, agreement, check, is_better, thresholds
from ._classes import Classes, ClassModel
from ._step import Totals
from ._trainer import ImageMixture, Trainer

# Each stage multiplies the classes by this; in a search for their number, by the second.
_GROWTH, _CAREFUL_GROWTH = 1.5, 1.2
# Once there are K classes, further stages each give up this share of them, and at most so many, for
# splits of others. There is one stage for each batch that the sample holds, within these limits.
_EXCHANGED, _MOST_EXCHANGED = 0.25, 4
_FEWEST_EXCHANGES, _MOST_EXCHANGES = 2, 6
_LAST_STAGES, _STEPS = 4, 3
# While classes multiply, the log likelihood is multiplied by this, and by the second while there
# are fewer than the third. Without that, the halves of a split merge again.
_INVERSE_TEMPERATURE, _FIRST_INVERSE_TEMPERATURE, _FEW = 1.1, 2.0, 4
# A batch has this many particles for each class, or in all, or this share of the sample. Larger
# ones gain little for their time.
_PER_CLASS, _LEAST_BATCH, _OF_SAMPLE = 60, 400, 0.15
# On batches, each weight is raised by this share of the average, lest bad luck starve a class.
_EVENNESS = 0.5
# The way to split a class is found from this many of its particles.
_FOR_SPLIT = 100
# Finer rings are taken while the outer ones hold this share of the signal. The last stages are
# few, and can afford them for less.
_OUTER_SHARE, _LAST_OUTER_SHARE = 0.1, 0.02
# A class that is small enough to be junk is used again, if it is under this share of the average.
_OF_AVERAGE = 0.1
# The verdict tries to split so many classes. All of a large K would take as long as the search.
_TRIED = 6
# EM has settled when a step is under this share of the classes' sampling error.
_SLACK = 0.3
_STATE = ("converged", "from_rival", "is_over")
# Classes with less energy than this, over the noise's variance, get more effort, by the square of
# the shortfall and at most by this factor.
_BRIGHT, _MOST = 30.0, 3.0
# The halves start from the classes with no more than this many waves across the particle.
_SHARED_WAVES = 5.0
# Each half's classes are tried on this many particles of either half, and more if K is large.
_COMPARED, _COMPARED_PER_CLASS = 200, 10


@dataclass(eq=False)
class ClassSearch:
    """All ranks run it together."""

    trainer: Trainer
    options: FitOptions
    converged: bool = False
    from_rival: bool = False
    is_over: bool = False
    _next: int = 0
    """Where in the sample the next batch starts."""

    def stages(
        self, classes: Classes, done: int, other_start: ClassModel | None
    ) -> Iterator[Classes]:
        """The classes after each stage from ``done`` on, until the clock runs out."""
        trainer, counts = self.trainer, self._counts()
        batches = len(trainer.rows) // max(_PER_CLASS * counts[-1], _LEAST_BATCH)
        explored = len(counts) + min(max(batches, _FEWEST_EXCHANGES), _MOST_EXCHANGES)
        fit = ImageMixture(trainer, classes)
        last = explored + _LAST_STAGES - 1
        trainer.monitor.stage("classifying", explored + 1 - min(done, explored), "stages")
        for number in range(min(done, last), last + 1):
            if self.is_over or trainer.is_late():
                return
            # Until the classes are there, most particles would look like junk.
            fit = replace(fit, classes=replace(fit.classes, screens=number >= len(counts)))
            if number == 0:
                fit = self._explored(fit, trainer.rows)
            elif number < len(counts):
                # A search for the number of classes ends when two stages have added none.
                if counts[max(number - 2, 0)] <= fit.classes.K:
                    fit = self._grown(fit, counts[number] - counts[number - 1])
            elif number < explored:
                fit = self._exchanged(fit.on_best_rings(_OUTER_SHARE))
            else:
                fit = self._settled(self._best(fit, other_start) if number == explored else fit)
                self.is_over = (self.converged and not self._empty(fit)) or number == last
            trainer.monitor.advance(number <= explored)
            yield fit.classes

    def more_classes_pay(self, fit: ImageMixture, members: Tensor, labels: Tensor) -> bool:
        """Whether the ``members`` of the largest classes still differ in more than noise."""
        largest = fit.weights.topk(min(fit.classes.K, _TRIED)).indices
        fit = replace(fit, classes=fit.classes.take(largest))
        rows = members[torch.isin(labels, largest)]
        more = split(fit, rows[: _FOR_SPLIT * _TRIED], -(-len(largest) // 2))
        return len(rows) > 1 and self._beats(more, fit, rows)

    def state(self) -> dict[str, Any]:
        """What it takes to go on, besides the classes."""
        return {name: getattr(self, name) for name in _STATE} | {
            "objective": self.trainer.objective
        }

    def resume(self, state: Mapping[str, Array]) -> None:
        self.trainer.objective = float(state["objective"])
        for name in _STATE:
            setattr(self, name, bool(state[name]))

    def _counts(self) -> list[int]:
        is_auto = self.options.K == "auto"
        K = self.options.max_K if self.options.K == "auto" else self.options.K
        counts, growth = [1], _CAREFUL_GROWTH if is_auto else _GROWTH
        while counts[-1] < K:
            counts.append(min(math.ceil(growth * counts[-1]), K))
        return counts

    def _grown(self, fit: ImageMixture, more: int) -> ImageMixture:
        grown = self._split(fit, min(more, fit.classes.K))
        if self.options.K == "auto" and not self._beats(grown, fit, self.trainer.rows):
            grown = fit
        grown = grown.on_best_rings(_OUTER_SHARE if grown.classes.K >= _FEW else None)
        return self._explored(grown, self.trainer.rows)

    def _exchanged(self, fit: ImageMixture) -> ImageMixture:
        """The classes that are missed least give way to splits of others, unless that is worse."""
        rows = self.trainer.rows
        count = min(max(round(_EXCHANGED * fit.classes.K), 1), _MOST_EXCHANGED)
        if fit.classes.K == 1:
            return self._explored(fit, rows)
        trial = self._explored(self._split(merge(fit, rows, count), count), rows, less=1)
        # Both end on one batch, since classes do much better on the particles that they last saw.
        last, unseen = self._batch(fit, rows), self._batch(fit, rows)[:_LEAST_BATCH]
        fit, trial = (mixture.iterate(last, 1, _INVERSE_TEMPERATURE) for mixture in (fit, trial))
        old, new = (mixture.log_likelihood(unseen) for mixture in (fit, trial))
        return fit if is_better(old, new, thresholds.LEAST_EFFECTS["other_classes"]) else trial

    def _best(self, fit: ImageMixture, other_start: ClassModel | None) -> ImageMixture:
        """The start of the last stages: the better of two starts, with any given weights."""
        while self.options.K == "auto" and fit.classes.K > 1:
            fewer = merge(fit, self.trainer.rows)
            if self._beats(fit, fewer, self.trainer.rows) or self.trainer.is_late():
                break
            fit = fewer
        if other_start is not None:
            theirs = other_start.classes.on(fit.classes.rings)
            classes = fit.classes.with_coefficients(theirs.coefficients, theirs.weights + 1e-3)
            if self._beats(other := replace(fit, classes=classes), fit, self.trainer.rows):
                fit, self.from_rival = other, True
        fit = fit.on_best_rings(_LAST_OUTER_SHARE)
        if (weights := self.options.weights) is None:
            return fit
        order = fit.weights.argsort()[weights.argsort().argsort()]
        return replace(fit, classes=replace(fit.classes.take(order), weights=weights))

    def _settled(self, fit: ImageMixture) -> ImageMixture:
        """Plain steps on the whole sample, or on all images if the user wants that."""
        trainer, rings = self.trainer, fit.classes.rings
        free_weights = self.options.weights is None
        if free_weights and (count := self._empty(fit)):
            fit = self._split(merge(fit, trainer.rows, count), count)
        passes: Passes = trainer.draws(trainer.rows, rings)
        if self.options.refine is True and trainer.drawn.distinct > passes.count:
            passes = trainer.streams(rings)
            trainer.monitor.stage("refining", _STEPS * passes.count, "images")
        classes, self.converged = trainer.run_em(
            fit.classes, passes, _STEPS, slack=_SLACK, free_weights=free_weights
        )
        return replace(fit, classes=classes)

    def _empty(self, fit: ImageMixture) -> int:
        """How many classes have next to no particles."""
        least = min(thresholds.LEAST_IMAGES / len(self.trainer.rows), _OF_AVERAGE / fit.classes.K)
        return min(int((fit.weights < least).sum()), fit.classes.K // 2)

    def _beats(self, other: ImageMixture, fit: ImageMixture, rows: Tensor) -> bool:
        """Whether ``other`` does clearly better on particles held back, after a few steps."""
        objective = self.trainer.objective
        unseen, seen = rows.tensor_split([max(len(rows) // 3, 1)])
        most = 2 * self._batch_size(other)
        new, old = (
            self._explored(mixture, seen).iterate(seen[:most], _STEPS).log_likelihood(unseen[:most])
            for mixture in (other, fit)
        )
        self.trainer.objective = objective
        least = thresholds.LEAST_EFFECTS["more_views"] + thresholds.OF_ENERGY * fit.classes.energy
        return not self.trainer.is_late() and is_better(new, old, least)

    def _split(self, fit: ImageMixture, count: int) -> ImageMixture:
        size = max(round(_FOR_SPLIT * effort(fit.classes)) * fit.classes.K, _LEAST_BATCH)
        return split(fit, self.trainer.rows.roll(-self._next)[:size], count)

    def _explored(self, fit: ImageMixture, rows: Tensor, less: int = 0) -> ImageMixture:
        """After steps at a low temperature, each on the next batch."""
        inverse_temperature = (
            _FIRST_INVERSE_TEMPERATURE if fit.classes.K < _FEW else _INVERSE_TEMPERATURE
        )
        for _ in range(round(_STEPS * effort(fit.classes)) - less):
            weights = fit.weights + _EVENNESS / fit.classes.K
            fit = fit.with_classes(fit.means, weights).iterate(
                self._batch(fit, rows), 1, inverse_temperature
            )
        return fit

    def _batch(self, fit: ImageMixture, rows: Tensor) -> Tensor:
        batch = rows.roll(-self._next)[: self._batch_size(fit)]
        self._next = (self._next + len(batch)) % len(rows)
        return batch

    def _batch_size(self, fit: ImageMixture) -> int:
        wanted = effort(fit.classes) * max(_PER_CLASS * fit.classes.K, _LEAST_BATCH)
        return int(max(wanted, _OF_SAMPLE * len(self.trainer.rows)))


def effort(classes: Classes) -> float:
    """The factor on the size of the batches and on the number of steps."""
    return min(max((_BRIGHT / (classes.energy + 1e-9)) ** 2, 1), _MOST)


class Validation(NamedTuple):
    halves: "Halves | None"
    """``None`` if the images hold no signal."""
    checks: list[Check]


def validate(search: ClassSearch, classes: Classes) -> Validation | None:
    """On all ranks; ``None`` if time runs out."""
    trainer, fit = search.trainer, ImageMixture(search.trainer, classes)
    members, labels, unaligned = fit.members(trainer.rows)
    halves = align_apart(fit, members, labels) if len(members) > 1 else None
    is_signal = halves is not None and halves.has_signal
    share = float(unaligned.sum()) / max(len(members), 1)
    checks = [
        Check("not_converged", not search.converged, 0),
        check("faint", Effect(effort(classes))),
        check("unaligned", Effect(share), share),
    ]
    if is_signal and not any(check.failed for check in checks):
        checks.append(Check("several_views", search.more_classes_pay(fit, members, labels), 0))
    return None if trainer.is_late() else Validation(halves if is_signal else None, checks)


class Halves(NamedTuple):
    frequencies: Tensor
    """``(Q,)``, in cycles per pixel."""
    correlations: Tensor
    """``(K, Q)``: their Fourier ring correlation, as it would be with all the images."""
    has_signal: bool
    stability: float | None


def align_apart(fit: ImageMixture, members: Tensor, labels: Tensor) -> Halves | None:
    """The particles ``members`` keep their classes ``labels``. ``None`` if time runs out."""
    trainer, classes, rings = fit.trainer, fit.classes, fit.classes.rings
    is_shared = 2 * classes.radius * rings.frequencies <= _SHARED_WAVES
    start = classes.with_coefficients(classes.coefficients * is_shared[:, None, None])
    start, steps = replace(start, screens=False, empty=1e-9), round(_STEPS * effort(classes))
    halves, fits, sums = members.tensor_split(2), [], []
    trainer.monitor.stage("validating", 2, "halves")
    for rows, given in zip(halves, labels.tensor_split(2), strict=True):
        # The E-step is faster on particles of one class at a time.
        ordered, order = given.sort(stable=True)
        half = rows[order]
        passes = trainer.draws(half, rings)
        end, _ = trainer.run_em(start, passes, steps, labels=ordered[trainer.holds(half)])
        if trainer.is_late() or trainer.update.totals is None:
            return None
        fits.append(replace(fit, classes=end))
        sums.append(trainer.update.totals)
        trainer.monitor.advance()

    tried = [half[: max(_COMPARED, _COMPARED_PER_CLASS * classes.K)] for half in halves]
    # Noise has no density, and one half of it says next to nothing of the other.
    has_signal = trainer.extent.has_density
    if not has_signal:
        unseen = torch.cat([fits[0].evidence(tried[1]), fits[1].evidence(tried[0])])
        gain = Effect(float(unseen.mean()), float(unseen.std()) / len(unseen) ** 0.5)
        has_signal = check("gain_over_noise", gain).failed
    stability = agreement(fits[0], fits[1], torch.cat(tried)) if classes.K > 1 else None
    more = trainer.drawn.distinct / len(trainer.rows)
    signal = more * _signal_to_noise(classes, *sums)
    return Halves(rings.frequencies, signal / (1 + signal.abs()), has_signal, stability)


def _signal_to_noise(classes: Classes, first: Totals, second: Totals) -> Tensor:
    """``(K, Q)``, of either half, inside the particle's disc.

    The noise is that of particles in one pose each, as in the class averages. EM's sums spread a
    faint particle over many poses, which hides its noise.
    """
    mask = classes.rings.mask(classes.radius)
    masked = []
    for half in (first, second):
        whitened = half.gathered / (half.gains * classes.noise + 1e-30).sqrt()[..., None, None]
        masked.append(torch.einsum("mpq,kqim->kpim", mask, whitened))
    noise = mask.square().sum(2)
    return (masked[0] * masked[1]).sum((2, 3)) / (2 * noise.sum(0) - noise[0])
