"""Finding the nuisances by EM: fit, look at what is left, allow for it, and fit again."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ...solve import OUTLIER_NAMES
from ..diagnosis import Residuals, class_likelihood, structure
from ..nuisances import fractions_are_spread, offsets
from ._inspect import Inspector
from ._recording import Recording, read_findings

_ROUNDS, _ROUGH_ROUNDS, _STEPS, _SLACK = 8, 3, 5, 0.3
# The rounds end when no size changes by more than this share.
_SETTLED = 0.1
# In log likelihood for each row.
_FAR_BETTER = 0.5
# Uniform fractions come nowhere near this on the measure of Recording.on_grid.
_NEAR_GRID = 0.1
# Other classes are clearly better by this much log likelihood for each number in a row. Whitening
# can do great harm and dropping the gain little, so the first must earn more.
_FULLER_IS_BETTER, _PLAINER_IS_BETTER = 0.05, 0.01


@dataclass(frozen=True, eq=False)
class Adaptation:
    """Of a fit to ``rows``, a sample of ``count``."""

    inspector: Inspector
    rows: Tensor
    count: int
    allowed: Collection[str]
    forced: Collection[str]
    """The nuisances that are kept whether or not the rows show them."""

    def run(self, start: Recording) -> Recording:
        """With every nuisance that the rows show."""
        return self._on_grid_if_whole(self._rounds(start, cautious=False)[0])

    def run_with_care(self, start: Recording) -> Recording:
        """The same for data that no model may explain.

        A shape that varies passes for coloured noise, and whitening it away can erase the very
        difference between the classes. So the nuisances that move or scale a row come first. The
        others stay if they then leave only noise, or give clearly better classes. Likewise the
        gain goes if the classes are clearly better without, as when they differ mainly in size.
        """
        careful, residuals = self._rounds(start, cautious=True)
        if residuals is None:
            return self._unexamined(careful)
        handicaps, explained = {careful: 0.0}, structure(residuals).doubt is None
        evident = set(read_findings(residuals, self.allowed)) - set(careful.findings)
        if not evident.isdisjoint(("coloured", "subsample")):
            full, residuals = self._rounds(careful, cautious=False)
            if residuals is None or structure(residuals).doubt is None:
                return self._on_grid_if_whole(full)
            handicaps[full] = _FULLER_IS_BETTER
        if explained and len(handicaps) == 1:
            return self._on_grid_if_whole(careful)
        if "gain" in careful.findings and "gain" not in self.forced:
            passes, plain = self.inspector.passes(self.rows), careful.without("gain")
            plain = self.inspector.climb(passes, plain, _STEPS, _SLACK).recording
            handicaps[plain] = _PLAINER_IS_BETTER

        def merit(rival: Recording) -> float:
            draws = self.inspector.draw(self.rows, rival)
            return class_likelihood(self.rows, draws) - handicaps[rival]

        return max(handicaps, key=merit)

    def _unexamined(self, recording: Recording) -> Recording:
        """Short or noiseless rows show nothing, so only what gives a far better fit is kept."""
        bare = replace(recording.without(*recording.findings.keys() - self.forced), cap=math.inf)
        rich, plain = (
            self.inspector.climb(self.inspector.passes(self.rows), own, _STEPS, _SLACK)
            for own in (recording, bare)
        )
        return (rich if rich.objective > plain.objective + _FAR_BETTER else plain).recording

    def _on_grid_if_whole(self, recording: Recording) -> Recording:
        """Until the other nuisances are allowed for, they can pass for fractions of a sample."""
        if "subsample" not in recording.findings or "subsample" in self.forced:
            return recording
        whole, nearness = recording.on_grid(self.inspector.draw(self.rows, recording))
        return self._rounds(whole, cautious=False)[0] if nearness > _NEAR_GRID else recording

    def _rounds(self, recording: Recording, cautious: bool) -> tuple[Recording, Residuals | None]:
        inspector, residuals = self.inspector, None
        screens = not OUTLIER_NAMES.isdisjoint(self.allowed)
        recording = replace(recording, margin=None, cap=None if screens else math.inf)
        for turn in range(_ROUNDS):
            # Until the noise level is known, every row might look like an outlier.
            keen = recording.with_margin(self.count) if turn and screens else recording
            if inspector.clock.expired():
                break
            if (residuals := inspector.examine(self.rows, keen)) is None:
                break
            explained = structure(residuals).doubt is None
            allowed = set(self.allowed) - self._too_bold(residuals, explained, cautious)
            before, recording = recording, keen.revised(residuals, allowed, self.forced)
            if "uneven_shifts" in recording.findings:
                recording = _centred(recording, residuals)
            if screens and not OUTLIER_NAMES.isdisjoint(allowed):
                recording = recording.with_margin(self.count)
            else:
                recording = replace(recording, margin=None)
            passes = inspector.passes(self.rows)
            recording = inspector.climb(passes, recording, _STEPS, _SLACK).recording
            has_settled = turn > 0 and _alike(before, recording)
            stays_rough = turn + 1 >= _ROUGH_ROUNDS and not explained
            if has_settled or stays_rough:
                break
        return recording, residuals

    def _too_bold(self, residuals: Residuals, explained: bool, cautious: bool) -> set[str]:
        # Rows that stray from a shape that varies are no outliers: a small class is made of them.
        names = set() if explained or residuals.has_spiky_noise else set(OUTLIER_NAMES)
        if cautious:
            names |= {"coloured"} if fractions_are_spread(residuals) else {"coloured", "subsample"}
        return names - set(self.forced)


def _centred(recording: Recording, residuals: Residuals) -> Recording:
    """With each signal where it lies in its rows, so that all can share one distribution."""
    moves = zip(recording.parameters.signals, offsets(residuals).tolist(), strict=True)
    signals = torch.stack([signal.roll(move) for signal, move in moves])
    return replace(recording, parameters=replace(recording.parameters, signals=signals))


def _alike(first: Recording, second: Recording) -> bool:
    if first.findings.keys() != second.findings.keys():
        return False
    return (first.margin is None) == (second.margin is None) and all(
        math.isclose(first.findings[name].size, finding.size, rel_tol=_SETTLED)
        for name, finding in second.findings.items()
        if name not in OUTLIER_NAMES and name != "coloured"
    )
