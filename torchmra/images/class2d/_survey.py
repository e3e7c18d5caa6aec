"""A first look at all images, before any is summed.

It screens out those of extreme energy, makes the optics groups alike, and fixes the halves.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._util.checks import Array
from ..._util.devices import on
from ..._util.monitor import Monitor
from ...io import Batch, CTFTerms, Source, first_picks
from ...io.formats import ParticleTable, as_numbers
from ...selection import MAD_SCALE, Check
from .._settings import SurveySettings
from ..basis import NO_IMAGES
from ._groups import Equaliser, GroupSpectra, GroupTarget, by_shell
from ._particles import Particles, corner_places, fingerprints, in_half

# So many pixels of the corners give an image's noise level, which one hot pixel does not move.
_CORNER_PIXELS = 128
# No noise at an image's rim has so many times the power of all of the image.
_LEAK = 4.0
# One particle with a higher CTF makes the sums overflow.
_HIGHEST_CTF = 1e4
# Subsets whose shares are further than this from a half were not made to be halves.
_MOST_UNEVEN = 0.2
# Results hold a GroupTarget under these names.
_STORED = "groups/noise", "groups/profile"


@dataclass(frozen=True, eq=False)
class Survey:
    source: Source
    """Without the extreme images, and with all optics groups alike."""
    extreme: Tensor
    """Their places in the source."""
    settings: SurveySettings
    marks: Tensor | None = None
    """For each row of a table: what stands for its image's fingerprint."""
    repeated_picks: int = 0
    target: GroupTarget | None = None
    signals: dict[str, float] | None = None
    """Each optics group's, by its number. Both are ``None`` if there is one group."""

    def fields(self) -> dict[str, Any]:
        """What :func:`like_fitted` needs."""
        return {} if self.target is None else dict(zip(_STORED, self.target, strict=True))

    def groups_of(self, marks: Tensor) -> Tensor:
        """The numbers of these particles' optics groups."""
        if self.marks is None or self.source.table is None:
            return torch.ones_like(marks)
        known, order = self.marks.sort(stable=True)
        return _group_numbers(self.source.table)[order[torch.searchsorted(known, marks)]]

    def rejections(self, outliers: Tensor) -> Check:
        """Of a fit that found these ``outliers`` among the images that were left to it."""
        share = (int(outliers.sum()) + len(self.extreme)) / (len(outliers) + len(self.extreme))
        return Check("many_rejected", share, self.settings.most_rejected)


def survey(source: Source, side: int, monitor: Monitor, settings: SurveySettings) -> Survey:
    """One pass, on all ranks."""
    seen = _look(source, side, monitor, settings, of_groups=False)
    screen = source.decide(lambda: _Screen.of(seen, settings))
    is_extreme = screen.rejects(seen.levels, seen.groups)
    extreme, kept = seen.places[is_extreme], seen.places[~is_extreme]
    if len(extreme) > settings.most_rejected * len(seen.places):
        raise ValueError(
            f"{len(extreme):,} of the {len(seen.places):,} images have far larger values than the "
            "others. Remove their hot pixels, or normalise all images alike."
        )
    found = Survey(source, extreme, settings)
    changes: list[Callable[[Batch], Batch]] = []
    if len(extreme):
        changes.append(partial(screen.apply, partial(_groups_in, source)))
    if source.table is not None:
        marks, repeats = _marks(source.table, kept, seen.fingerprints[~is_extreme], side)
        found = replace(found, marks=marks, repeated_picks=repeats)
        changes.append(lambda batch: replace(batch, marks=marks[batch.rows]))
    if len(seen.spectra):
        groups = source.decide(partial(_equaliser, source, seen, screen, None))
        assert source.table is not None
        pairs = zip(_group_numbers(source.table).unique(), groups.signals.tolist(), strict=False)
        signals = {str(int(number)): signal for number, signal in pairs}
        found = replace(found, target=groups.target, signals=signals)
        changes.append(partial(groups.apply, partial(_groups_in, source)))
    for change in changes:
        source = source.mapped(change, source.pixel_size)
        source.total = len(kept)
    return replace(found, source=source)


def like_fitted(source: Source, side: int, fields: Mapping[str, Any] | None) -> Source:
    """With its optics groups made like those of a fit, if that had several."""
    if (
        source.table is None
        or _STORED[0] not in (fields or {})
        or source.readers[0].shape[0] != side
    ):
        return source
    assert fields is not None
    target, settings = GroupTarget(*(torch.as_tensor(fields[n]) for n in _STORED)), SurveySettings()
    seen = _look(source, side, Monitor(), settings, of_groups=True)
    groups = _equaliser(source, seen, _Screen.of(seen, settings), target)
    return source.mapped(partial(groups.apply, partial(_groups_in, source)), source.pixel_size)


# The pass.


class _Seen(NamedTuple):
    """For each image that was read, in the source's order."""

    places: Tensor
    groups: Tensor
    """From zero."""
    fingerprints: Tensor
    """Only a table's halves need them, so any other source has its places here."""
    levels: Tensor
    """``(N, 3)``: the deviation of its corners' noise, that of all of it, and its largest."""
    measured: Tensor
    """The places of some images of each optics group, if there are several."""
    spectra: Tensor
    """``(n, 5, shells)``: what :func:`by_shell` gives for those."""


def _look(
    source: Source, side: int, monitor: Monitor, settings: SurveySettings, *, of_groups: bool
) -> _Seen:
    is_measured, parts = None, []
    if source.table is not None:
        groups = torch.from_numpy(source.table.group_indices)
        if of_groups or groups.max() > 0:
            is_measured = _some_of_each(groups, source, settings)
    monitor.stage("screening", source.total, "images")
    for batch in source.batches():
        if len(batch.values):
            _check_ctfs(source, batch)
            places = torch.from_numpy(source.places(batch))
            which, spectra = places[:0], torch.zeros(0, 5, side // 2 + 1)
            if is_measured is not None and len(which := is_measured[places].nonzero()[:, 0]):
                ctfs = None if batch.ctfs is None else batch.ctfs[which]
                spectra = by_shell(Particles.of(batch.values[which], ctfs))
            marks = places if source.table is None else fingerprints(batch.values).cpu()
            own = places, _groups_in(source, batch), marks, _levels(batch.values)
            parts.append(_Seen(*own, places[which], spectra))
        monitor.advance(len(batch.values))
    parts = sorted(chain(*source.gather(parts)), key=lambda part: int(part.places[0]))
    seen = _Seen(*map(torch.cat, zip(*parts, strict=True))) if parts else None
    source.check_count(0 if seen is None else len(seen.places))
    if seen is None:
        raise ValueError(NO_IMAGES)
    return seen


def _check_ctfs(source: Source, batch: Batch) -> None:
    if batch.ctfs is None:
        return
    terms = CTFTerms.of(batch.ctfs)
    # At the Nyquist frequency, a negative B-factor has raised the CTF by this much.
    heights = terms.scale.abs() * (terms.damping / 4).clamp_min(0).exp()
    if (is_wild := ~(heights < _HIGHEST_CTF)).any():
        first = int(is_wild.int().argmax())
        place = int(source.places(batch)[first])
        where = f"Image {place + 1}" if source.table is None else source.table.where(place)
        raise ValueError(
            f"{where}: its CTF reaches {heights[first]:.2g}, and not about 1. Repair its scale "
            "or its B-factor, which a table has as rlnCtfScalefactor and rlnCtfBfactor."
        )


def _levels(images: Tensor) -> Tensor:
    pixels, places = images.flatten(1), corner_places(images.shape[1])
    corners = pixels[:, on(places, images)[:: len(places) // _CORNER_PIXELS + 1]]
    middle = corners.median(1, keepdim=True).values
    noise = MAD_SCALE * (corners - middle).abs().median(1).values
    means = pixels.mean(1)
    whole = torch.linalg.vector_norm(pixels - means[:, None], dim=1) / images.shape[1]
    peaks = (pixels.amax(1) - means).maximum(means - pixels.amin(1))
    # An image whose squares overflow is extreme, though all its pixels may be the same.
    whole = whole.where((whole + means.abs()).mul(images.shape[1]).square().isfinite(), torch.inf)
    return torch.stack([noise, whole, peaks], 1).cpu().double()


def _group_numbers(table: ParticleTable) -> Tensor:
    return torch.from_numpy(table.numbers("rlnOpticsGroup", 1)).long()


def _groups_in(source: Source, batch: Batch) -> Tensor:
    if source.table is None:
        return torch.zeros(len(batch.rows), dtype=torch.long)
    return torch.from_numpy(source.table.group_indices[batch.rows])


def _some_of_each(groups: Tensor, source: Source, settings: SurveySettings) -> Tensor:
    """Which rows are measured. They are spread evenly over each group."""
    stacks, is_measured = source.readers[0].stacks, torch.zeros(len(groups), dtype=torch.bool)
    assert stacks is not None
    rows = torch.from_numpy(np.unique(stacks.first_listings))
    most = min(settings.of_group, max(settings.of_all_groups // (int(groups.max()) + 1), 1))
    for own in rows[groups[rows].argsort(stable=True)].split(groups[rows].bincount().tolist()):
        is_measured[own[:: len(own) // most + 1]] = True
    return is_measured


def _equaliser(
    source: Source, seen: _Seen, screen: "_Screen", target: GroupTarget | None
) -> Equaliser:
    index = torch.searchsorted(seen.places, seen.measured)
    levels, groups = seen.levels[index], seen.groups[index]
    is_used = ~screen.rejects(levels, groups) & (levels[:, 1] > 0)
    levels, groups, spectra = levels[is_used], groups[is_used], seen.spectra[is_used].double()
    # Each image is brought to its group's level, so that no few of them decide.
    factors = (screen.usual[groups, 1] / levels[:, 1])[:, None]
    rim, whole, applied, matched, gains = spectra.unbind(1)
    # The rim's spectrum leaks into a band that was filtered out, and the whole one does not.
    powers = rim.where(rim < _LEAK * whole, whole) if (screen.usual[groups, 0] > 0).all() else whole
    measured = GroupSpectra(groups, powers * factors**2, applied, matched * factors, gains)
    assert source.table is not None
    names = _group_numbers(source.table).unique().tolist()
    return Equaliser.of(measured, seen.groups.bincount(), names, target, screen.settings)


# Images of extreme energy.


class _Screen(NamedTuple):
    """It judges an image by its pixels and not by its place, since a loader may shuffle."""

    usual: Tensor
    """``(groups, 3)``: the median levels. The noise's is zero if the corners tell nothing."""
    settings: SurveySettings

    @classmethod
    def of(cls, seen: _Seen, settings: SurveySettings) -> "_Screen":
        levels = seen.levels.where(seen.levels[:, 1, None] > 0, torch.nan)
        order, counts = seen.groups.argsort(stable=True), seen.groups.bincount().tolist()
        blank = torch.full((1, 3), torch.nan)
        by_group = [
            torch.cat([own, blank]).nanmedian(0).values for own in levels[order].split(counts)
        ]
        noise, whole, peaks = torch.stack(by_group).nan_to_num(0, torch.inf).T
        if whole.isinf().any():
            raise ValueError(
                "The images' values are so large that their squares overflow; rescale."
            )
        noise = noise * (noise > settings.empty_corners * whole)
        return cls(torch.stack([noise, whole, peaks], 1), settings)

    def rejects(self, levels: Tensor, groups: Tensor) -> Tensor:
        """An image whose noise is stronger too is not extreme: EM scales it down."""
        settings, (noise, whole, peaks) = self.settings, self.usual[groups].T
        scales = (levels[:, 0] / noise).clamp(1, settings.most_scale).where(noise > 0, 1.0)
        limits = torch.stack([settings.extreme * whole, settings.extreme_peak * peaks], 1)
        return levels[:, 1:].gt(limits * scales[:, None]).any(1)

    def apply(self, groups_in: Callable[[Batch], Tensor], batch: Batch) -> Batch:
        if not len(batch.values):
            return batch
        return batch.take(~self.rejects(_levels(batch.values), groups_in(batch)).numpy())


# The halves.


def _marks(table: ParticleTable, rows: Tensor, own: Tensor, side: int) -> tuple[Tensor, int]:
    """For each of the table's rows; and how many of ``rows`` are repeated picks.

    Those get the fingerprint of the first pick, and so count as copies of it.
    """

    def firsts(values: Tensor) -> Array:
        _, first, kinds = np.unique(values.numpy(), return_index=True, return_inverse=True)
        return np.asarray(first[kinds])

    found = own[first_picks(table, rows.numpy(), side)][firsts(own)]
    repeats = len(own.unique()) - len(found.unique())
    if "rlnRandomSubset" in table:
        subsets = as_numbers(table.column("rlnRandomSubset"))[rows.numpy()]
        if set(subsets) == {1, 2} and abs(subsets.mean() - 1.5) < _MOST_UNEVEN:
            found = in_half(found, torch.from_numpy(subsets[firsts(found)] - 1).long())
    return torch.zeros(len(table), dtype=torch.long).index_copy(0, rows, found), repeats
