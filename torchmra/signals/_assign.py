"""Each observation's most probable class, shift and gain, and whether it is an outlier."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._util.checks import TensorLike, check_signals, in_double
from .._util.clock import Clock
from .._util.devices import whatever_the_default
from .._util.monitor import Monitor
from ..io import Batch, Sampler, Source, SourceLike
from ..optim import FitOptions
from ..orbits import (
    Action,
    Atoms,
    orbit_shape,
    posteriors,
    read,
    refuse_with_action,
    rows_of,
    working_copy,
)
from ._em import check_start
from ._result import FitResult, action_of
from .fitting import Context, RowSearch, SignalFit, SignalSettings, from_result, to_result
from .likelihood import DataStatistics, Posterior

# Of its own probabilities that an outlier keeps, so that its class is still the likeliest.
_KEPT = 1e-4


@dataclass(frozen=True, eq=False)
class Assignment:
    """Observation ``j`` is most probably ``signals[classes[j]].roll(shifts[j], -1)`` plus noise.

    Attributes
    ----------
    classes, shifts : Tensor
        ``(N,)`` whole numbers. An outlier too has the class and the shift that suit it best. Shifts
        run from 0 to L - 1, but under ``max_shift`` they have signs.
    probabilities : Tensor
        ``(N, K)``, of the classes. They add up to one, and an outlier's are all about ``1 / K``.
    fine_shifts : Tensor
        ``(N,)``: the shifts with their fractions, within half a sample of ``shifts``.
    gains : Tensor
        ``(N,)``: the factors on the signals, about their overall mean.
    outliers : Tensor
        ``(N,)``: which observations no signal explains, such as flat lines, noise and overlaps.
    log_likelihoods : Tensor
        ``(N,)``: the log density of each observation under the fit. Unusual ones have a low one.

    Fractions are zero, and gains one, unless the result has those nuisances. Under an action,
    ``shifts`` holds the places in the orbit. ``fine_shifts``, ``gains`` and ``outliers`` are then
    ``None``.

    Examples
    --------
    >>> observations = mra.simulate(torch.randn(2, 20), 500, sigma=0.1, seed=0)
    >>> result = mra.fit(observations, K=2, seed=0)
    >>> found = mra.assign(observations, result)
    >>> first = result.signals[found.classes[0]].roll(int(found.shifts[0]), -1)
    >>> float((observations[0] - first).std()) < 0.2
    True
    """

    classes: Tensor
    shifts: Tensor
    probabilities: Tensor
    fine_shifts: Tensor | None = None
    gains: Tensor | None = None
    outliers: Tensor | None = None
    log_likelihoods: Tensor | None = None


@whatever_the_default
def assign(
    source: SourceLike,
    result: FitResult | TensorLike,
    *,
    channel_axis: int | None = None,
    device: torch.device | str | None = None,
    max_shift: float | None = None,
) -> Assignment:
    """Classify and align observations by a fit's signals, with the posterior of Eq. (4.5).

    The answers are dependable while ``sigma`` is under a fifth of a signal's norm. Above a half
    they mean little, and the probabilities approach the weights.

    Parameters
    ----------
    source : source
        Observations like those that were fitted; see :func:`compute_moments`.
    result : FitResult, Tensor or array
        From :func:`fit` or :func:`em`; or templates of your own, ``(K, L)`` or ``(K, C, L)``, in
        the observations' units but at any level. They stay as they are. Their weights, the noise
        and how the rows vary are measured on a sample first, so the source is then read twice.
    channel_axis : int, optional
        By default that of the fit. Give it if these observations have another, or if the fit was of
        stored moments and they are not ``(N, C, L)``.
    device : torch.device, optional
        As for :func:`fit`.
    max_shift : float, optional
        With templates, as for :func:`fit`. A result has its own.

    Returns
    -------
    Assignment
        Each observation's class, shift and probabilities, in the order of ``source``.

    Examples
    --------
    >>> truth = torch.randn(2, 20)
    >>> result = mra.fit(mra.simulate(truth, 2000, 0.3, [0.7, 0.3], seed=0), K=2, seed=0)
    >>> mra.assign(truth, result).classes
    tensor([0, 1])
    """
    if not isinstance(result, FitResult):
        result = _of_templates(source, result, channel_axis, device, max_shift)
    elif max_shift is not None:
        raise ValueError(
            "max_shift goes with templates; a result has the one that its fit was given."
        )
    if (action := action_of(result)) is not None:
        refuse_with_action(channel_axis=channel_axis is not None)
        return _under_action(read(source, action, device), result, action)
    if channel_axis is None and result.signals.ndim == 3:
        channel_axis = result.channel_axis or 1
    data = Source(source, device=device, channel_axis=channel_axis)
    parts = [vars(part).values() for _, part in assign_batches(data, result)]
    if not parts:
        raise ValueError("The source has no observations; give it at least one valid row.")
    return Assignment(*map(torch.cat, zip(*parts, strict=True)))


@torch.no_grad()
def _of_templates(
    source: SourceLike,
    given: object,
    channel_axis: int | None,
    device: torch.device | str | None,
    max_shift: float | None,
) -> FitResult:
    if not isinstance(given, Tensor | np.ndarray | list | tuple):
        raise TypeError(
            f"result must be a FitResult from fit or em, or templates, not {type(given).__name__}."
        )
    templates = in_double(check_signals(given, "templates").detach()).cpu()
    channel_axis = 1 if channel_axis is None and templates.ndim == 3 else channel_axis
    data = Source(source, device=device, channel_axis=channel_axis)
    data.require_repeatable("Assigning by templates")
    options = FitOptions(K=len(templates), model="auto", seed=0, max_shift=max_shift).checked()
    settings = SignalSettings()
    sampler = Sampler(data, 0, settings=settings.sample)
    statistics = DataStatistics.of_source(data, sampler)
    check_start(templates, len(templates), statistics, "templates")
    context = Context(options, settings, sampler.finish(), Clock(None), Monitor())
    model = RowSearch(context).from_templates(templates.to(statistics.level.dtype))
    # Known weights keep the templates' order.
    options = replace(options, weights=model.weights)
    return to_result(SignalFit(model=model, count=statistics.count), options, None, channel_axis)


@torch.no_grad()
def _under_action(source: object, result: FitResult, action: Action) -> Assignment:
    if not isinstance(source, Source):
        raise TypeError("assign needs the observations, not their moments; give those.")
    atoms = Atoms.of(working_copy(action), result.signals.cpu(), result.weights.cpu())
    variance = max(result.sigma**2, 1e-12 * float(atoms.values.var()))
    parts = []
    for rows in rows_of(source, orbit_shape(action)[1:], None):
        for _, posterior, logs in posteriors(rows, atoms, atoms.values.new_tensor([variance])):
            by_class = posterior.unflatten(1, (len(result.weights), -1))
            classes = (probabilities := by_class.sum(2)).argmax(1)
            elements = by_class.argmax(2).gather(1, classes[:, None])[:, 0]
            parts.append((classes, elements, probabilities, logs))
    classes, elements, probabilities, logs = map(torch.cat, zip(*parts, strict=True))
    return Assignment(classes, elements, probabilities, log_likelihoods=logs)


@whatever_the_default
def distances(source: SourceLike, result: FitResult) -> Tensor:
    """``(N, K)``: each observation's Mahalanobis distance from each signal, at its best shift."""
    model = from_result(result)
    batches = Source(source, channel_axis=result.channel_axis).batches()
    blocks = (block for batch in batches for block in model.blocks(batch.values))
    return torch.cat([block.residuals.amin(2).sqrt() for block in blocks])


@torch.no_grad()
def assign_batches(source: Source, result: FitResult) -> Iterator[tuple[Batch, Assignment]]:
    model = from_result(result)
    for batch in source.batches():
        values, fourier = batch.values, model.fourier
        if values.shape[1:] != fourier.shape or values.is_complex() > fourier.is_complex:
            found, fitted = (
                " x ".join(map(str, shape)) for shape in (values.shape[1:], fourier.shape)
            )
            advice = ", or its channel_axis" if len(fourier.shape) == 2 else ""
            raise ValueError(
                f"The observations are {values.dtype} of length {found}, but the result is "
                f"{result.signals.dtype} of length {fitted}; give the data that was fitted{advice}."
            )
        if len(values):
            period = fourier.L if model.max_shift is None else None
            yield batch, _most_probable(model.infer(values), period)


def _most_probable(posterior: Posterior, period: int | None) -> Assignment:
    classes = posterior.probabilities.argmax(1, keepdim=True)
    fine, gains = (
        by_class.gather(1, classes)[:, 0] for by_class in (posterior.shifts, posterior.gains)
    )
    whole, outliers = (fine + 0.5).floor(), posterior.inliers < 0.5
    even = _KEPT * posterior.probabilities + (1 - _KEPT) / posterior.probabilities.shape[1]
    shifts = whole.long() if period is None else whole.long() % period
    return Assignment(
        classes[:, 0],
        shifts,
        even.where(outliers[:, None], posterior.probabilities),
        shifts + (fine - whole),
        gains,
        outliers,
        posterior.log_likelihoods,
    )
