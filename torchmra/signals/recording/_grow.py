"""EM's own search, for data that the moments do not explain: classes are added one at a time.

It allows for every nuisance that moves or scales a row, in white noise, and sets aside only rows
that are far off. Heavy tails or a keen eye for outliers would let a small class pass as junk.
"""

from collections.abc import Collection
from dataclasses import replace

import torch
from torch import Tensor

from ...model import squared
from ...refine import Parameters
from .._space import space_of
from ..diagnosis import lookalikes, structure
from ..likelihood import unit_ramp
from ..nuisances import SPREAD, Finding
from ._inspect import Climbed, Inspector
from ._recording import Recording, cap_for
from ._split import halved

_GAIN, _STEPS = 0.3, 3
# A new class is tried from this many rows, for a few steps each, and the best then goes on.
_SEEDS, _TRIAL_STEPS, _SETTLING_STEPS, _SLACK = 3, 3, 6, 0.5
# Replacing a class must gain this much log likelihood for each number in a row.
_LEAST_GAIN = 2e-3
# Where no K explains the data, a class is worth having if it gains much, which here is a fifth of
# what is left; or if it gains a little, and several times what any later one does.
_LARGE_GAIN, _SMALL_GAIN, _ELBOW = 0.11, 0.01, 3.0
# Noise is low under this share of the rows' variance.
_QUIET = 0.2
# The noise is spiky if one sample holds the second share of the energy in the first of the rows.
_HIGHEST, _SPIKE_SHARE = 0.02, 0.5


class Growth:
    def __init__(self, inspector: Inspector, rows: Tensor, allowed: Collection[str]) -> None:
        rows = _without_spikes(rows)
        self._inspector, self._rows = inspector, rows
        space, means = space_of(rows), rows.mean(1)
        level = space.pivot(rows).item()
        self._energy = float(rows.var(1, correction=0).median()) or float(rows.var()) or 1.0
        rises = rows @ unit_ramp(space.L).to(rows.dtype) * (12 / space.L) ** 0.5
        sizes = {
            "gain": _GAIN,
            "baseline": _spread(means - level),
            "ramp": _spread(rises),
            "subsample": SPREAD,
        }
        findings = {name: Finding(size) for name, size in sizes.items() if name in allowed}
        cap = cap_for(self._energy * space.L, space.L * (1 + space.is_complex))
        cap = cap if "junk" in allowed else float("inf")
        nothing = Parameters(rows[:0], means.real[:0], self._energy)
        self._empty = Recording(space, level, nothing, findings, None, cap, _STEPS)

    def best(self, K: int, guess: Recording | None) -> Recording:
        """``K`` classes; ``guess`` competes with those that are grown."""
        found = self._add(self._empty)
        while len(found.recording.parameters.weights) < K:
            found = self._add(found.recording)
        if guess is not None and len(guess.parameters.weights) == K:
            start = replace(guess.parameters, signals=guess.signals - self._empty.level)
            start = replace(start, variance=self._energy)
            rival = self._best_of([replace(self._empty, parameters=start)])
            found = max(found, rival, key=lambda own: own.objective)
        return self._on_grid(self._improved(found).recording)

    def choose_K(self, most: int) -> tuple[Recording, Tensor]:
        """The fewest classes that leave only noise, or past which more gain little; the costs."""
        path = [self._add(self._empty)]
        reals = path[0].recording.likelihood.reals
        while not (explained := self._explains(path[-1].recording)) and len(path) < most:
            path.append(self._add(path[-1].recording))
            gain = (path[-1].objective - path[-2].objective) / reals
            # In low noise a true class gains much. In high noise only the later gains can tell.
            is_quiet = self._is_quiet(path[-1].recording)
            if self._inspector.clock.expired() or (is_quiet and not gain > _LARGE_GAIN):
                explained = self._explains(path[-1].recording)
                break
        costs = torch.tensor([-own.objective for own in path], dtype=torch.float64)
        found = path[-1] if explained else self._improved(path[_elbow(-costs.diff() / reals)])
        return self._on_grid(found.recording), costs

    def _improved(self, found: Climbed) -> Climbed:
        """Take each class out in turn, lightest first, and see whether a new one does better."""
        K = len(found.recording.parameters.weights)
        for rank in range(K if K > 1 else 0):
            if self._inspector.clock.expired():
                break
            k = int(found.recording.parameters.weights.argsort()[rank])
            trial = self._add(found.recording.without_class(k))
            if trial.objective > found.objective + _LEAST_GAIN * self._rows.shape[1]:
                found = trial
        return found

    def _add(self, recording: Recording) -> Climbed:
        """One more class, from the best of a few rows that are poorly explained."""
        parameters, rows = recording.parameters, self._rows
        K, odds = len(parameters.weights), torch.ones(len(rows), dtype=torch.float64)
        if K:
            evidence = self._inspector.draw(rows, recording).evidence
            odds = (evidence.median() - evidence).clamp_min(0) + 1e-9
        tries = _SEEDS if K else 1
        seeds = torch.multinomial(odds, tries, True, generator=self._inspector.generator)
        share = 1 / (K + 1)
        weights = torch.cat([parameters.weights * (1 - share), odds.new_tensor([share])])
        variance, starts = min(self._energy, 2 * parameters.variance), []
        for row in rows[seeds]:
            seed = row - (row.mean() if "baseline" in recording.findings else recording.level)
            start = Parameters(torch.cat([parameters.signals, seed[None]]), weights, variance)
            starts.append(replace(recording, parameters=start))
        # A noisy row is a poor seed for a class that is much like another.
        is_noisy = K > 0 and not self._is_quiet(recording)
        if is_noisy and (halves := halved(self._inspector, rows, recording)) is not None:
            starts.append(halves)
        return self._best_of(starts)

    def _is_quiet(self, recording: Recording) -> bool:
        return recording.parameters.variance < _QUIET * self._energy

    def _best_of(self, starts: list[Recording]) -> Climbed:
        """A climb holds the nuisances in units of its first noise level. So only after a second
        one can the objectives of unlike starts be compared.
        """
        trials = [self._climb(start, _TRIAL_STEPS) for start in starts]
        return self._climb(max(trials, key=lambda own: own.objective).recording, _SETTLING_STEPS)

    def _climb(self, recording: Recording, steps: int) -> Climbed:
        passes = self._inspector.passes(self._rows)
        return self._inspector.climb(
            passes,
            recording,
            steps,
            _SLACK,
            free=True,
            accelerate=False,
            prior_variance=self._energy,
        )

    def _explains(self, recording: Recording) -> bool:
        residuals = self._inspector.examine(self._rows, recording)
        if residuals is None:
            return True
        generator, backend = self._inspector.generator, self._inspector.options.backend
        unnoticed = lookalikes(self._rows, residuals, generator, backend) is not None
        return structure(residuals).doubt is None and not unnoticed

    def _on_grid(self, recording: Recording) -> Recording:
        whole, _ = recording.on_grid(self._inspector.draw(self._rows, recording))
        return replace(whole, cap=None, most_steps=None)


def _without_spikes(rows: Tensor) -> Tensor:
    """If the rows with the highest peaks are mere spikes, all peaks cut to the typical height.

    Aligned on its largest sample, heavy-tailed noise makes a better class than many a signal.
    """
    means = rows.mean(1, keepdim=True)
    sizes = (rows - means).abs()
    peaks = sizes.amax(1)
    shares = peaks.square() / sizes.square().sum(1).clamp_min(1e-300)
    highest = peaks >= peaks.quantile(1 - _HIGHEST)
    if shares[highest].median() < max(_SPIKE_SHARE, 2 * float(shares.median())):
        return rows
    return means + (rows - means) * (peaks.median() / sizes).clamp_max(1).nan_to_num()


def _spread(values: Tensor) -> float:
    """A generous standard deviation, which a few wild values leave alone."""
    return 2 * float(squared(values).quantile(0.68).sqrt())


def _elbow(gains: Tensor) -> int:
    """How many of these gains, each of one more class, are worth having."""
    worth = gains > _LARGE_GAIN
    for i in range(len(gains) - 1):
        worth[i] |= gains[i] > max(_ELBOW * float(gains[i + 1 :].max()), _SMALL_GAIN)
    return int(worth.nonzero().max()) + 1 if worth.any() else 0
