"""Class averages by EM: a sample, the search on it, a last pass over all images, and a verdict."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._util.checks import check_seed, warn
from .._util.clock import Clock
from .._util.monitor import Monitor
from ..io import Source
from ..optim import FitOptions
from ..selection import Check, Verdict, thresholds
from ._moments import check_enough
from ._pipeline import Checkpoints
from ._result import BOX_WARNING, ImageResult, model_of, reaches_box
from .basis import check_side
from .class2d import (
    ClassModel,
    ClassSearch,
    HalfSums,
    LastPass,
    Lengths,
    PlacedImages,
    Trainer,
    Validation,
    Whitening,
    averages,
    draw,
    sample_size,
    validate,
)

# The sample has this many images for each class, and at least this many.
_PER_CLASS, _LEAST_SAMPLE = 300, 20_000


@dataclass(eq=False)
class Classification:
    source: Source
    options: FitOptions
    lengths: Lengths
    monitor: Monitor
    checkpoints: Checkpoints

    def __post_init__(self) -> None:
        """All that can be refused is, before the work starts."""
        source, options = self.source, self.options
        source.require_repeatable("EM")
        self._K = None if options.K == "auto" else options.K
        if source.total is not None:
            check_enough(source.total, self._K)
        if (first := source.peek()) is None:
            raise ValueError("The source has no images; give it at least one valid one.")
        if first.is_complex():
            raise ValueError("Images must be real; give their real part or their modulus.")
        self._side = check_side(first.shape[1:])
        self._known = self.lengths.in_pixels(self._side, source.pixel_size)
        self.monitor.check_truth(tuple(first.shape[1:]))

    def run(
        self, clock: Clock, start: ImageResult | None
    ) -> tuple[ImageResult, PlacedImages | None]:
        """``start`` is the moments' fit. It is the answer if time runs out before EM has one."""
        search = self._search(clock)
        model = self._searched(search, start)
        if start is not None and not search.is_over:
            return replace(start, converged=False), None
        result = self._rough_result(search, model)
        if any(self.source.gather(clock.interrupted)):
            clock.interrupted = True
            return _with_model(result, model, self._K), None
        validation = validate(search, model.classes) if search.is_over else None
        is_measured = search.trainer.extent.has_density and self.lengths.diameter is None
        del search  # The sample is no longer needed.
        sums = HalfSums.zeros(model.classes.K, self._side)
        last = LastPass(self.source, model, self.options.backend, sums)
        placed = last.run(self.monitor, clock, self.checkpoints.get("averages"))
        if placed is not None and last.sums is not None:
            result = judged(result, model, last.sums, placed, validation)
            if self.options.weights is None:
                result, model, placed = _best_first(result, model, placed)
        if is_measured and self.source.leads and reaches_box(result):
            warn(BOX_WARNING)
        return _with_model(result, model, self._K), placed

    def _search(self, clock: Clock) -> ClassSearch:
        source, options, side = self.source, self.options, self._side
        most = max(_PER_CLASS * (self._K or options.max_K), _LEAST_SAMPLE)
        size, seed = sample_size(side, self._known), check_seed(options.seed)
        drawn = draw(source, most, size, seed, self.monitor, clock)
        check_enough(drawn.total, self._K)
        if drawn.distinct < max(self._K or 0, 2):
            raise ValueError(
                f"Only {drawn.distinct} of the {drawn.total:,} images differ, and the rest are "
                "copies or blank. Give more different images."
            )
        whitening = source.decide(lambda: Whitening.measure(drawn.particles, side, source.has_ctf))
        # RELION's images turn about a whole pixel, and all others about their middle.
        centre = (side - 1) / 2 if source.table is None else side // 2
        settings = self._known, options.backend, clock, self.monitor
        return ClassSearch(Trainer(source, drawn, whitening, centre, *settings), options)

    def _searched(self, search: ClassSearch, start: ImageResult | None) -> ClassModel:
        trainer, rival = search.trainer, None if start is None else model_of(start)
        model, done = trainer.model(trainer.first()), 0
        if (saved := self.source.decide(self.checkpoints.search)) is not None:
            classes, done = ClassModel.from_fields(saved).classes, int(saved["count"])
            model = trainer.model(trainer.with_gains(classes))
            search.resume(saved)
        for count, classes in enumerate(search.stages(model.classes, done, rival), done + 1):
            model = trainer.model(classes)
            if self.source.leads and not trainer.clock.expired():
                fields = model.fields() | search.state() | {"count": count}
                self.checkpoints.save_search(fields, at_once=search.is_over)
        return model

    def _rough_result(self, search: ClassSearch, model: ClassModel) -> ImageResult:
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


def judged(
    result: ImageResult,
    model: ClassModel,
    sums: HalfSums,
    placed: PlacedImages,
    validation: Validation | None,
) -> ImageResult:
    """Classes that time cut short have no ``validation``, and say nothing of the data."""
    halves = None if validation is None else validation.halves
    found = averages(sums, model, halves)
    counts = placed.classes[~placed.outliers].bincount(minlength=model.classes.K)
    result = replace(
        result,
        images=found.images,
        counts=counts,
        resolutions=torch.full_like(result.weights, math.inf),
        junk=counts == 0,
        outliers=int(placed.outliers.sum()),
        unaligned=int(placed.unaligned.sum()),
    )
    if validation is None:
        return result
    lengths = torch.full_like(result.weights, math.inf) if halves is None else found.resolutions
    junk = lengths.isinf() | (counts < thresholds.LEAST_IMAGES)
    verdict = Verdict((Check("no_class", bool(junk.all()), 0), *validation.checks))
    error = float(found.errors[~junk].sum() / found.energies[~junk].sum()) ** 0.5
    return replace(
        result,
        resolutions=lengths.where(~junk, math.inf) * (result.pixel_size or 1.0),
        junk=junk,
        stability=0.0 if halves is None else halves.stability,
        fits_data=verdict.passed,
        doubt=verdict.doubt,
        failed_checks={code: float(check.statistic) for code, check in verdict.failed.items()},
        expected_error=error if verdict.passed else None,
    )
