"""What recordings of signals add to the paper's model, one file for each."""

from collections.abc import Iterable
from typing import Literal

from ._base import SHORTEST, Finding, SignalNuisance
from ._baseline import Baseline
from ._channels import ChannelNoise, channel_noise, relative_levels
from ._colour import Colour
from ._gain import Gain
from ._outliers import Junk, Spike
from ._ramp import Ramp, ramp_energy
from ._scale import Scale
from ._shifts import UnevenShifts, centres, histograms, unevenness
from ._subsample import Subsample, grid_variance
from ._tails import HeavyTails
from ._variation import Variation, principal_variation

# Each may lean on those before it: a baseline, for one, is measured against the noise's colour.
NUISANCES: dict[str, SignalNuisance] = {
    nuisance.name: nuisance
    for nuisance in (
        ChannelNoise(),
        Colour(),
        Gain(),
        Baseline(),
        Ramp(),
        Subsample(),
        UnevenShifts(),
        HeavyTails(),
        Spike(),
        Junk(),
        Scale(),
        Variation(),
    )
}


def check_model(model: str | Iterable[str]) -> Literal["auto"] | tuple[str, ...]:
    """``"auto"``, or the names of the nuisances; the paper's model has none."""
    if model in ("auto", "paper"):
        return "auto" if model == "auto" else ()
    if not isinstance(model, Iterable):
        raise TypeError(f"model must be 'auto', 'paper' or names of nuisances, not {model!r}.")
    names = [name.strip() for name in model.split(",")] if isinstance(model, str) else list(model)
    if unknown := [name for name in names if name not in NUISANCES]:
        raise ValueError(
            f"model has the unknown nuisance {unknown[0]!r}. Give 'auto', 'paper', or any of "
            f"{', '.join(NUISANCES)}."
        )
    return tuple(name for name in NUISANCES if name in names)


def check_room(model: str | tuple[str, ...], L: int) -> None:
    if model and model != "auto" and L < SHORTEST:
        raise ValueError(
            f"Signals of length {L} are too short to tell a nuisance from them; it takes "
            f"{SHORTEST} samples. Use model='auto' or 'paper'."
        )


__all__ = [
    "NUISANCES",
    "Finding",
    "centres",
    "channel_noise",
    "check_model",
    "check_room",
    "grid_variance",
    "histograms",
    "principal_variation",
    "ramp_energy",
    "relative_levels",
    "unevenness",
]
