"""Whether particles are phase-flipped or not, as their CTFs say they are.

Where a CTF is positive, flipping changes nothing. So those frequencies of a class's other particles
are a fair reference for a particle's frequencies where its CTF is negative. The two bands overlap
as far as the defocus varies. They also agree in phase wherever the particle has a spot or an edge.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._util.checks import Backend
from ...io import CTFTerms
from ...io.formats import listed
from ...selection import DEVIATIONS
from .. import fourier
from .._settings import MatchingSettings
from ._average import aligned
from ._classes import Classes, ClassModel
from ._particles import Drawn, Particles, Rows
from ._pose_refinement import InPlaneRefinement
from ._survey import Survey

# Over the first zero's frequency: where the band starts and ends, and the windows' bandwidth.
_ONSET, _END, _SMOOTH = 0.8, 1.7, 0.25
# In waves across the box. A zero that comes earlier does not narrow the band further.
_LEAST_ZERO = 8
_TOGETHER = 256
# The first zero is where this share of the CTFs has become negative.
_FIRST_SHARE = 0.05


def check_ctf_signs(
    drawn: Drawn, model: ClassModel, survey: Survey, matching: MatchingSettings, backend: Backend
) -> None:
    """Refuse particles that agree with one another better with the other sign."""
    first = slice(survey.settings.sign_particles)
    particles, groups = drawn.particles.take(first), survey.groups_of(drawn.fingerprints[first])
    terms = CTFTerms.of(particles.ctfs)
    defocus = terms.phase[:, 1] + terms.phase[:, 3]
    # If all have one zero, nothing but the molecule's shape would decide.
    if not defocus.std() > survey.settings.least_defocus_spread * defocus.abs().mean():
        return
    classes, most = model.classes, survey.settings.sign_rings
    if most < classes.rings.Q:
        model = replace(model, classes=classes.on(replace(classes.rings, Q=most)))
    scores = _agreements(particles, model, matching, drawn.device, backend)
    for is_flipped in False, True:
        said = (terms.flipped > 0) == is_flipped
        numbers = groups[said].unique().tolist()
        wrong = [str(n) for n in numbers if _is_negative(scores[said & (groups == n)])]
        if wrong or _is_negative(scores[said]):
            is_all = len(wrong) in (0, len(groups.unique()))
            raise ValueError(
                _message([] if is_all else wrong, is_flipped, survey.marks is not None)
            )


def _is_negative(scores: Tensor) -> bool:
    """A molecule's own shape can mislead one of the windows, so both must show it."""
    return bool((scores.sum(0) < -DEVIATIONS * scores.norm(dim=0)).all())


def _agreements(
    particles: Particles,
    model: ClassModel,
    matching: MatchingSettings,
    device: torch.device,
    backend: Backend,
) -> Tensor:
    """``(n, 2)``, in two windows. They tend to be positive if the sign is right, else negative."""
    whitening, rings = model.whitening, model.classes.rings
    particles = particles._replace(backgrounds=particles.backgrounds.float())
    rows = Rows.of(whitening.rows(particles, rings, device), rings)
    found = InPlaneRefinement(model, matching, backend).of_rows(rows)
    classes, angles, shifts, _, outliers, _ = (column.cpu() for column in found)
    side, size = whitening.side, particles.spectra.shape[1]
    is_negative = fourier.transfer(particles.ctfs[:_TOGETHER], size, side) < 0
    zero = fourier.shells(size).where(is_negative.float().mean(0) > _FIRST_SHARE, size).min()
    size = min(size, 2 * math.ceil(_END * max(float(zero), _LEAST_ZERO)) + 1)
    frequencies, share = fourier.shells(size) / zero.clamp_min(1), size / side
    # What is well below the first zero would add only noise.
    weights = ((frequencies - _ONSET) / (1 - _ONSET)).clamp(0, 1)
    weights = weights * whitening.inverse_power(size).sqrt()
    scales, windows = whitening.scales(particles) * ~outliers, _windows(model.classes, frequencies)
    sums, negatives = torch.zeros(len(windows), size, size), torch.empty(len(classes), size, size)
    scores, blocks = torch.empty(len(classes), 2), torch.arange(len(classes)).split(_TOGETHER)
    # The round part of a molecule is the same in all views, and may change sign at the zero itself.
    axis = torch.arange(size) - rings.centre * share
    radii = (2 * axis.hypot(axis[:, None])).round().flatten()
    circles = torch.nn.functional.normalize((radii[:, None] == radii.unique()).float(), dim=0)
    for block in blocks:
        terms = particles.ctfs[block]
        ctfs = fourier.transfer(terms, size, side)
        factors = fourier.matched(terms, ctfs) * weights * scales[block, None, None]
        parts = torch.stack([factors * (ctfs > 0), factors * (ctfs < 0)], 1)
        images = fourier.to_images(fourier.crop(particles.spectra[block], size)[:, None] * parts)
        poses = angles[block], shifts[block] * share, rings.centre * share
        positive, negatives[block] = aligned(images, *poses).unbind(1)
        positive = positive - (positive.flatten(1) @ circles @ circles.T).view_as(positive)
        sums.index_add_(0, classes[block], positive)
        # A particle is no reference for itself.
        scores[block] = -_products(windows[classes[block]], positive * negatives[block])
    references = windows * sums[:, None]
    for block in blocks:
        scores[block] += _products(references[classes[block]], negatives[block])
    scores = scores.double() / classes.bincount()[classes, None].sqrt()
    return scores * (CTFTerms.of(particles.ctfs).premultiplied == 0)[:, None]


def _products(pairs: Tensor, images: Tensor) -> Tensor:
    return (pairs * images[:, None]).sum((2, 3))


def _windows(classes: Classes, frequencies: Tensor) -> Tensor:
    """``(K, 2, size, size)``: where each class has its density, and where its edges.

    ``frequencies`` are over that of the first zero.
    """
    spectra = torch.fft.rfft2(classes.rings.render(classes.coefficients))
    spectra = fourier.crop(spectra, len(frequencies)) * (frequencies < 1)
    squares = fourier.to_images(torch.stack([spectra, spectra * frequencies], 1)).square()
    windows = fourier.filtered(squares, (-((frequencies / _SMOOTH) ** 2) / 2).exp())
    return windows / (windows.amax((2, 3), keepdim=True) + 1e-30)


def _message(groups: list[str], is_flipped: bool, has_table: bool) -> str:
    who = f"The particles of optics group {listed(groups)}" if groups else "The particles"
    if not has_table:
        remedy = f"Give the CTF phase_flipped={not is_flipped}"
    elif is_flipped:
        remedy = "Leave out --phase-flipped, and set their rlnCtfDataArePhaseFlipped to 0"
    elif groups:
        remedy = "Set their rlnCtfDataArePhaseFlipped to 1"
    else:
        remedy = "Give --phase-flipped, or in Python ObservationFiles(..., phase_flipped=True)"
    fault = "are NOT phase-flipped, though they are" if is_flipped else "are phase-flipped, but not"
    otherwise = "If that is not so, check their defocus, and look for hot pixels"
    return f"{who} {fault} said to be. {remedy}. {otherwise}."
