"""Class averages by EM: a sample, the search on it, a last pass over all images, and a verdict."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from .._result import verdict_fields
from .._util.checks import check_seed, warn
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..optim import FitOptions
from ..selection import Check, Verdict
from ._moments import check_enough
from ._pipeline import Checkpoints, side_for_em
from ._result import BOX_WARNING, ImageResult, model_of, reaches_box
from ._settings import ImageClassSearchSettings, ImageSettings
from .class2d import (
    Averages,
    ClassModel,
    HalfSums,
    ImageClassSearch,
    LastPass,
    Lengths,
    PlacedImages,
    Survey,
    Trainer,
    Validation,
    Whitening,
    averages,
    check_ctf_signs,
    draw,
    measure_extent,
    validate,
)


@dataclass(eq=False)
class Classification:
    survey: Survey
    options: FitOptions
    lengths: Lengths
    monitor: Monitor
    checkpoints: Checkpoints
    settings: ImageSettings

    def __post_init__(self) -> None:
        self.source = source = self.survey.source
        self._K = None if self.options.K == "auto" else self.options.K
        self._side = side_for_em(source)
        self._limits = self.lengths.in_pixels(self._side, source.pixel_size, self.settings.matching)

    def run(
        self, clock: Clock, start: ImageResult | None
    ) -> tuple[ImageResult, PlacedImages | None]:
        """``start`` is the moments' fit. It is the answer if time runs out before EM has one."""
        # 1. Search for the classes in a sample.
        search = ImageClassSearch(self._trainer(clock), self.options)
        model = self._searched(search, start)
        if start is not None and not search.is_over:
            return replace(start, converged=False), None
        result = self._rough_result(search, model)
        if any(self.source.gather(clock.interrupted)):
            clock.interrupted = True
            return _with_model(result, model, self._K), None

        # 2. Test the CTFs' sign, and the classes on two halves of the sample. It can then be freed.
        if self.source.has_ctf and search.is_over:
            rest = model, self.survey, self.settings.matching, self.options.backend
            self.source.decide(partial(check_ctf_signs, search.trainer.drawn, *rest))
        validation = validate(search, model.classes) if search.is_over else None
        diameter_is_measured = search.trainer.extent.has_density and self.lengths.diameter is None
        del search

        # 3. Place every image, and sum each class.
        sums = HalfSums.zeros(model.classes.K, self._side)
        last = LastPass(self.source, model, self.settings.matching, self.options.backend, sums)
        placed = last.run(self.monitor, clock, self.checkpoints.get("averages"))

        # 4. Average the classes, judge them and sort them.
        if placed is not None and last.sums is not None:
            halves = None if validation is None else validation.halves
            found = averages(last.sums, model, halves, self.settings.averaging)
            result = _with_averages(result, found, placed)
            if validation is not None:
                validation.checks.append(self.survey.rejections(placed.outliers))
                result = _judged(result, found, validation, self.settings.search)
            if self.options.weights is None:
                result, model, placed = _best_first(result, model, placed)
        if diameter_is_measured and self.source.leads and reaches_box(result):
            warn(BOX_WARNING)
        return _with_model(result, model, self._K), placed

    def _trainer(self, clock: Clock) -> Trainer:
        """Draw the sample, and measure its noise and its particles' size."""
        source, options, side = self.source, self.options, self._side
        search, preparation = self.settings.search, self.settings.preparation
        most = max(search.sample_per_class * options.most_K, search.least_sample)
        size, seed = self._limits.sample_size(side), check_seed(options.seed)
        drawn = draw(source, most, size, seed, self.monitor, clock)
        check_enough(drawn.total, self._K)
        if drawn.distinct < max(self._K or 0, 2):
            raise ValueError(
                f"Only {drawn.distinct} of the {drawn.total:,} images differ, and the rest are "
                "copies or blank. Give more different images."
            )
        # RELION's images turn about a whole pixel, and all others about their middle.
        centre = (side - 1) / 2 if source.table is None else side // 2
        sample, has_ctf = drawn.particles, source.has_ctf
        whitening = source.decide(lambda: Whitening.measure(sample, side, has_ctf, preparation))
        extent = source.decide(lambda: measure_extent(sample, whitening, centre, preparation))
        return Trainer(
            source,
            drawn,
            whitening,
            centre,
            extent,
            self._limits,
            search,
            options.backend,
            clock,
            self.monitor,
        )

    def _searched(self, search: ImageClassSearch, start: ImageResult | None) -> ClassModel:
        trainer, rival = search.trainer, None if start is None else model_of(start)
        model, done = trainer.model(trainer.first()), 0
        saved = self.source.decide(self.checkpoints.search)
        if saved is not None:
            model, done = trainer.model(search.resume(saved)), int(saved["count"])
        for count, classes in enumerate(search.stages(model.classes, done, rival), done + 1):
            model = trainer.model(classes)
            if self.source.leads and not trainer.clock.expired():
                fields = model.fields() | search.state(classes) | {"count": count}
                self.checkpoints.save_search(fields, at_once=search.is_over)
        return model

    def _rough_result(self, search: ImageClassSearch, model: ClassModel) -> ImageResult:
        """From the classes that EM aligned on, which lack the finer detail."""
        classes, pixel = model.classes, self.source.pixel_size or 1.0
        cost = -search.trainer.objective
        return ImageResult(
            images=classes.rings.render(classes.coefficients).double() + model.whitening.level,
            weights=classes.weights,
            sigma=model.sigma if self.options.sigma is None else self.options.sigma,
            cost=cost,
            start_costs=torch.tensor([cost], dtype=torch.float64),
            converged=search.converged,
            count=search.trainer.drawn.total,
            components=classes.rings.Q,
            pixel_size=self.source.pixel_size,
            seed=check_seed(self.options.seed),
            copies=search.trainer.drawn.total - search.trainer.drawn.distinct,
            method="EM",
            diameter=2 * classes.radius * pixel,
            shift_spread=classes.spread * pixel,
            resolution_limit=pixel / classes.rings.top,
            start="moments" if search.from_rival else "splits",
        )


def _with_averages(result: ImageResult, found: Averages, placed: PlacedImages) -> ImageResult:
    """Their resolutions are unknown until they are judged."""
    counts = placed.classes[~placed.outliers].bincount(minlength=len(result.weights))
    return replace(
        result,
        images=found.images,
        counts=counts,
        resolutions=torch.full_like(result.weights, math.inf),
        junk=counts == 0,
        outliers=int(placed.outliers.sum()),
        unaligned=int(placed.unaligned.sum()),
    )


def _judged(
    result: ImageResult, found: Averages, validation: Validation, settings: ImageClassSearchSettings
) -> ImageResult:
    assert result.counts is not None
    halves = validation.halves
    lengths = torch.full_like(result.weights, math.inf) if halves is None else found.resolutions
    junk = lengths.isinf() | (result.counts < settings.least_images)
    verdict = Verdict((Check("no_class", bool(junk.all()), 0), *validation.checks))
    error = float(found.errors[~junk].sum() / found.energies[~junk].sum()) ** 0.5
    return replace(
        result,
        resolutions=lengths.where(~junk, math.inf) * (result.pixel_size or 1.0),
        junk=junk,
        stability=0.0 if halves is None else halves.stability,
        expected_error=error if verdict.passed else None,
        **verdict_fields(verdict),
    )


def _best_first(
    result: ImageResult, model: ClassModel, placed: PlacedImages
) -> tuple[ImageResult, ClassModel, PlacedImages]:
    """Sorted by size, with the junk last."""
    assert result.counts is not None and result.junk is not None  # noqa: PT018
    order = (result.junk * result.count - result.counts).argsort(stable=True)
    return (
        _take(result, order),
        replace(model, classes=model.classes.take(order)),
        placed._replace(classes=order.argsort()[placed.classes]),
    )


def _with_model(result: ImageResult, model: ClassModel, K: int | None) -> ImageResult:
    """If time ran out before there were ``K`` classes, empty copies make up the number."""
    found = model.classes.K
    if K is not None and found < K:
        order, is_real = torch.arange(K) % found, torch.arange(K) < found
        result = _take(result, order)
        result = replace(result, weights=result.weights * is_real)
        if result.counts is not None and result.junk is not None:
            result = replace(result, counts=result.counts * is_real, junk=result.junk | ~is_real)
        coefficients = model.classes.coefficients[order]
        model = replace(
            model, classes=model.classes.with_coefficients(coefficients, result.weights)
        )
    return replace(result, _inner=model.fields())


def _take(result: ImageResult, order: Tensor) -> ImageResult:
    names = "images", "weights", "counts", "resolutions", "junk"
    given = {name: values for name in names if (values := getattr(result, name)) is not None}
    return replace(result, **{name: values[order] for name, values in given.items()})
