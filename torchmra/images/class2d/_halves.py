"""Two halves of each class, aligned apart. Alignment cannot make their noise agree."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ...selection import Effect, agreement, check
from ._classes import Classes
from ._effort import effort
from ._mixture import ImageMixture
from ._step import Totals

# The halves start from the classes with no more than this many waves across the particle.
_SHARED_WAVES = 5.0
_STEPS = 3
# Each half's classes are tried on this many particles of either half, and more if K is large.
_TRIED, _PER_CLASS = 200, 10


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

    tried = [half[: max(_TRIED, _PER_CLASS * classes.K)] for half in halves]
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
