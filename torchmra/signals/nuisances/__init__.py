"""What recordings of signals add to the paper's model."""

from collections.abc import Collection, Iterable
from typing import Literal

from ._base import SHORTEST, AlignedRows, Finding, SignalNuisance, Trait
from ._noise import ChannelNoise, Colour, HeavyTails, Junk, Spike, typical_powers
from ._shapes import Baseline, Gain, Ramp, Scale, Variation
from ._shifts import (
    Subsample,
    UnevenShifts,
    centres,
    fraction_phases,
    histograms,
    likeliest_histograms,
)

RAMP, SCALE, UNEVEN_SHIFTS = Ramp(), Scale(), UnevenShifts()
# Each may depend on those before it: a baseline, for one, is measured against the noise's colour.
NUISANCES: dict[str, SignalNuisance] = {
    nuisance.name: nuisance
    for nuisance in (
        ChannelNoise(),
        Colour(),
        Gain(),
        Baseline(),
        RAMP,
        Subsample(),
        UNEVEN_SHIFTS,
        HeavyTails(),
        Spike(),
        Junk(),
        SCALE,
        Variation(),
    )
}


def having(trait: Trait, names: Collection[str]) -> list[str]:
    """Those of the ``names`` whose nuisance has this trait, in the order above."""
    return [name for name, own in NUISANCES.items() if name in names and getattr(own, trait)]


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
    "RAMP",
    "SCALE",
    "UNEVEN_SHIFTS",
    "AlignedRows",
    "Finding",
    "Trait",
    "centres",
    "check_model",
    "check_room",
    "fraction_phases",
    "having",
    "histograms",
    "likeliest_histograms",
    "typical_powers",
]
