"""Whether particles are phase-flipped or not, as their CTFs say they are.

Where a CTF is positive, flipping changes nothing. So those frequencies of a class's other particles
are a fair reference for a particle's frequencies where its CTF is negative. The two bands overlap
as far as the defocus varies. They also agree in phase wherever the particle has a spot or an edge.
"""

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

# Over the first zero's frequency: where the weights start to rise, and the windows' bandwidth.
_ONSET, _SMOOTH = 0.8, 0.25
# The first zero is where this share of the CTFs has become negative.
_FIRST_SHARE = 0.05


def check_ctf_signs(
    drawn: Drawn, model: ClassModel, survey: Survey, matching: MatchingSettings, backend: Backend
) -> None:
    """Refuse particles that agree with one another better with the other sign."""
    first = slice(survey.settings.sign_particles)
    particles, groups = drawn.particles.take(first), survey.groups_of(drawn.fingerprints[first])
    scores = _agreements(particles, model, matching, drawn.device, backend)
    terms = CTFTerms.of(particles.ctfs)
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
    size, terms = particles.spectra.shape[1], particles.ctfs
    ctfs, share = fourier.transfer(terms, size, whitening.side), size / whitening.side
    spectra = particles.spectra * (whitening.scales(particles) * ~outliers)[:, None, None]
    # What is well below the first zero would add only noise.
    shells, is_negative = fourier.shells(size), (ctfs < 0).float().mean(0) > _FIRST_SHARE
    zero = shells.where(is_negative, size).min().clamp_min(1)
    weights = ((shells / zero - _ONSET) / (1 - _ONSET)).clamp(0, 1) * whitening.inverse_power(
        size
    ).sqrt()
    spectra *= fourier.matched(terms, ctfs) * weights
    positive, negative = (
        aligned(fourier.to_images(spectra * part), angles, shifts * share, rings.centre * share)
        for part in (ctfs > 0, ctfs < 0)
    )
    sums = positive.new_zeros(model.classes.K, size, size).index_add_(0, classes, positive)
    products = negative * (sums[classes] - positive)
    scores = (products[:, None] * _windows(model.classes, shells / zero)[classes]).sum((2, 3))
    scores = scores / classes.bincount()[classes, None].sqrt()
    return scores.double() * (CTFTerms.of(terms).premultiplied == 0)[:, None]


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
