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
from ...selection import DEVIATIONS, Check, agreement, is_better
from .._settings import ImageClassSearchSettings
from ._classes import Classes, ClassModel
from ._step import Totals
from ._trainer import ImageMixture, Trainer

# Checkpoints hold these attributes by name.
_STATE = ("converged", "from_rival", "is_over")


@dataclass(eq=False)
class ImageClassSearch:
    """All ranks run it together."""

    trainer: Trainer
    options: FitOptions
    converged: bool = False
    from_rival: bool = False
    is_over: bool = False
    _next: int = 0
    """Where in the sample the next batch starts."""

    @property
    def settings(self) -> ImageClassSearchSettings:
        return self.trainer.settings

    def stages(
        self, classes: Classes, done: int, other_start: ClassModel | None
    ) -> Iterator[Classes]:
        """The classes after each stage from ``done`` on, until the clock runs out.

        The first stages multiply the classes, the next exchange some, and the last let EM settle.
        """
        trainer, settings, counts = self.trainer, self.settings, self._counts()
        first_exchange = len(counts)
        first_settling = first_exchange + self._exchanges(counts[-1])
        last = first_settling + settings.last_stages - 1
        fit = ImageMixture(trainer, classes)
        trainer.monitor.stage("classifying", max(first_settling - done, 0) + 1, "stages")
        for number in range(min(done, last), last + 1):
            if self.is_over or trainer.is_late():
                return
            # Until the classes are there, most particles would look like junk.
            fit = replace(fit, classes=replace(fit.classes, screens=number >= first_exchange))
            if number == 0:
                fit = self._explored(fit, trainer.rows)
            elif number < first_exchange:
                # A search for the number of classes ends when two stages have added none.
                if counts[max(number - 2, 0)] <= fit.classes.K:
                    fit = self._grown(fit, counts[number] - counts[number - 1])
            elif number < first_settling:
                fit = self._exchanged(fit.on_best_rings(settings.outer_share))
            else:
                if number == first_settling:
                    fit = self._best(fit, other_start)
                fit = self._settled(fit)
                self.is_over = (self.converged and not self._empty(fit)) or number == last
            trainer.monitor.advance(number <= first_settling)
            yield fit.classes

    def more_classes_pay(self, fit: ImageMixture, members: Tensor, labels: Tensor) -> bool:
        """Whether the ``members`` of the largest classes still differ in more than noise."""
        tried = self.settings.tried_classes
        largest = fit.weights.topk(min(fit.classes.K, tried)).indices
        fit = replace(fit, classes=fit.classes.take(largest))
        rows = members[torch.isin(labels, largest)]
        more = split(fit, rows[: self.settings.split_particles * tried], -(-len(largest) // 2))
        return len(rows) > 1 and self._beats(more, fit, rows)

    def state(self, classes: Classes) -> dict[str, Any]:
        """What it takes to go on, besides a model's fields, which round the classes."""
        flags = {name: getattr(self, name) for name in _STATE}
        exact = {"signals": classes.signals, "next": self._next}
        return flags | exact | {"objective": self.trainer.objective} | self.trainer.update.lattice()

    def resume(self, state: Mapping[str, Array]) -> Classes:
        """From a model's fields and :meth:`state`, to go on just as that run would have."""
        trainer, classes = self.trainer, ClassModel.from_fields(state).classes
        trainer.objective = float(state["objective"])
        for name in _STATE:
            setattr(self, name, bool(state[name]))
        if "next" not in state:  # Before version 6.
            return trainer.with_gains(classes)
        self._next = int(state["next"])
        trainer.update.resume_lattice(state, classes.rings)
        return replace(classes, signals=torch.from_numpy(state["signals"]))

    def _counts(self) -> list[int]:
        """How many classes there are to be after each stage that multiplies them."""
        if self.options.K == "auto":
            K, growth = self.options.max_K, self.settings.careful_growth
        else:
            K, growth = self.options.K, self.settings.growth
        counts = [1]
        while counts[-1] < K:
            counts.append(min(math.ceil(growth * counts[-1]), K))
        return counts

    def _exchanges(self, K: int) -> int:
        settings = self.settings
        batches = len(self.trainer.rows) // max(settings.batch_per_class * K, settings.least_batch)
        return min(max(batches, settings.fewest_exchanges), settings.most_exchanges)

    def _grown(self, fit: ImageMixture, more: int) -> ImageMixture:
        grown = self._split(fit, min(more, fit.classes.K))
        if self.options.K == "auto" and not self._beats(grown, fit, self.trainer.rows):
            grown = fit
        are_few = len(grown.weights) < self.settings.few_classes
        grown = grown.on_best_rings(None if are_few else self.settings.outer_share)
        return self._explored(grown, self.trainer.rows)

    def _exchanged(self, fit: ImageMixture) -> ImageMixture:
        """Replace the least needed classes by splits of others, unless that fits worse."""
        rows, settings = self.trainer.rows, self.settings
        count = max(round(settings.exchanged_share * fit.classes.K), 1)
        count = min(count, settings.most_exchanged)
        if fit.classes.K == 1:
            return self._explored(fit, rows)
        trial = self._explored(self._split(merge(fit, rows, count), count), rows, less=1)
        # Both end on one batch, since classes do much better on the particles that they last saw.
        last, unseen = self._batch(fit, rows), self._batch(fit, rows)[: settings.least_batch]
        fit, trial = (
            mixture.iterate(last, 1, settings.inverse_temperature) for mixture in (fit, trial)
        )
        old, new = (mixture.log_likelihood(unseen) for mixture in (fit, trial))
        return fit if is_better(old, new, settings.exchange_tolerance) else trial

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
            other = replace(fit, classes=classes)
            if self._beats(other, fit, self.trainer.rows):
                fit, self.from_rival = other, True
        fit = fit.on_best_rings(self.settings.last_outer_share)
        weights = self.options.weights
        if weights is None:
            return fit
        order = fit.weights.argsort()[weights.argsort().argsort()]
        return replace(fit, classes=replace(fit.classes.take(order), weights=weights))

    def _settled(self, fit: ImageMixture) -> ImageMixture:
        """Plain steps on the whole sample, or on all images if the user wants that."""
        trainer, rings, steps = self.trainer, fit.classes.rings, self.settings.steps
        free_weights = self.options.weights is None
        empty = self._empty(fit)
        if free_weights and empty:
            fit = self._split(merge(fit, trainer.rows, empty), empty)
        passes: Passes = trainer.draws(trainer.rows, rings)
        if self.options.refine is True and trainer.drawn.distinct > passes.count:
            passes = trainer.streams(rings)
            trainer.monitor.stage("refining", steps * passes.count, "images")
        classes, self.converged = trainer.run_em(
            fit.classes, passes, steps, slack=self.settings.slack, free_weights=free_weights
        )
        return replace(fit, classes=classes)

    def _empty(self, fit: ImageMixture) -> int:
        """How many classes have next to no particles."""
        of_sample = self.settings.least_images / len(self.trainer.rows)
        least = min(of_sample, self.settings.empty_share / fit.classes.K)
        return min(int((fit.weights < least).sum()), fit.classes.K // 2)

    def _beats(self, other: ImageMixture, fit: ImageMixture, rows: Tensor) -> bool:
        """Whether ``other`` does clearly better on particles held back, after a few steps."""
        settings, objective = self.settings, self.trainer.objective
        unseen, seen = rows.tensor_split([max(len(rows) // 3, 1)])
        most = 2 * self._batch_size(other)

        def held_back(mixture: ImageMixture) -> Tensor:
            trained = self._explored(mixture, seen).iterate(seen[:most], settings.steps)
            return trained.log_likelihood(unseen[:most])

        new, old = held_back(other), held_back(fit)
        self.trainer.objective = objective
        least = settings.least_gain + settings.least_gain_of_energy * fit.classes.energy
        return not self.trainer.is_late() and is_better(new, old, least)

    def _split(self, fit: ImageMixture, count: int) -> ImageMixture:
        per_class = round(self.settings.split_particles * _effort(fit.classes, self.settings))
        size = max(per_class * fit.classes.K, self.settings.least_batch)
        return split(fit, self.trainer.rows.roll(-self._next)[:size], count)

    def _explored(self, fit: ImageMixture, rows: Tensor, less: int = 0) -> ImageMixture:
        """After steps at a low temperature, each on the next batch."""
        settings, K = self.settings, fit.classes.K
        inverse_temperature = settings.inverse_temperature
        if len(fit.weights) < settings.few_classes:
            inverse_temperature = settings.first_inverse_temperature
        for _ in range(round(settings.steps * _effort(fit.classes, settings)) - less):
            evened = fit.with_classes(fit.means, fit.weights + settings.evenness / K)
            fit = evened.iterate(self._batch(fit, rows), 1, inverse_temperature)
        return fit

    def _batch(self, fit: ImageMixture, rows: Tensor) -> Tensor:
        batch = rows.roll(-self._next)[: self._batch_size(fit)]
        self._next = (self._next + len(batch)) % len(rows)
        return batch

    def _batch_size(self, fit: ImageMixture) -> int:
        settings = self.settings
        usual = max(settings.batch_per_class * fit.classes.K, settings.least_batch)
        least = settings.least_batch_share * len(self.trainer.rows)
        return int(max(_effort(fit.classes, settings) * usual, least))


def _effort(classes: Classes, settings: ImageClassSearchSettings) -> float:
    """For faint particles: the factor on the size of the batches and on the number of steps."""
    shortfall = settings.bright_energy / (classes.energy + 1e-9)
    return min(max(shortfall**2, 1), settings.most_effort)


class Halves(NamedTuple):
    frequencies: Tensor
    """``(Q,)``, in cycles per pixel."""
    correlations: Tensor
    """``(K, Q)``: their Fourier ring correlation, as it would be with all the images."""
    has_signal: bool
    stability: float | None


class Validation(NamedTuple):
    halves: Halves | None
    """``None`` if the images hold no signal."""
    checks: list[Check]


def validate(search: ImageClassSearch, classes: Classes) -> Validation | None:
    """The tests of a finished search that need its sample. ``None`` if time runs out."""
    trainer, fit = search.trainer, ImageMixture(search.trainer, classes)
    members, labels, unaligned = fit.members(trainer.rows)
    halves = _align_apart(fit, members, labels) if len(members) > 1 else None
    is_signal = halves is not None and halves.has_signal
    share = float(unaligned.sum()) / max(len(members), 1)
    checks = [
        Check("not_converged", not search.converged, 0),
        Check("faint", _effort(classes, search.settings), search.settings.faint_effort),
        Check("unaligned", share, search.settings.most_unaligned, harm=share),
    ]
    if is_signal and not any(check.failed for check in checks):
        checks.append(Check("several_views", search.more_classes_pay(fit, members, labels), 0))
    return None if trainer.is_late() else Validation(halves if is_signal else None, checks)


def _align_apart(fit: ImageMixture, members: Tensor, labels: Tensor) -> Halves | None:
    """Align two halves of each class apart, so that alignment cannot make their noise agree.

    The particles ``members`` keep their classes ``labels``. ``None`` if time runs out.
    """
    settings = fit.trainer.settings
    trainer, classes, rings = fit.trainer, fit.classes, fit.classes.rings
    is_shared = 2 * classes.radius * rings.frequencies <= settings.shared_waves
    start = classes.with_coefficients(classes.coefficients * is_shared[:, None, None])
    start = replace(start, screens=False, empty=1e-9)
    steps = round(settings.half_steps * _effort(classes, settings))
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

    count = max(settings.least_compared, settings.compared_per_class * classes.K)
    tried = [half[:count] for half in halves]
    # Without a particle in the mean image, each half's classes must explain the other half.
    # Classes of aligned noise say next to nothing of other noise.
    has_signal = trainer.extent.has_density
    if not has_signal:
        unseen = torch.cat([fits[0].evidence(tried[1]), fits[1].evidence(tried[0])])
        chance = DEVIATIONS * float(unseen.std()) / len(unseen) ** 0.5
        has_signal = float(unseen.mean()) > max(chance, settings.least_gain_over_noise)
    stability = None
    if classes.K > 1:
        stability = agreement(*(fit.posterior(torch.cat(tried)) for fit in fits))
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
