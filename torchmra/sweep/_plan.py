"""All that a sweep's words ask for, checked before any job is launched."""

from dataclasses import dataclass
from itertools import product
from pathlib import Path

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import open_dict

from .._util.storage import check_writable
from ._config import Config, validated
from ._store import cell_path, write_plan
from ._words import Words


@dataclass(frozen=True)
class Plan:
    cells: dict[Path, set[Path]]
    """By folder, the files that must be there in the end."""
    shards: int
    """Enough for the largest of the grids."""
    first: list[str]
    """The first value of each swept key."""

    @classmethod
    def made(cls, words: Words) -> "Plan":
        """Each combination of the swept keys has its own grid, and perhaps its own folder."""
        with hydra.initialize_config_dir(str(words.config_path), version_base="1.3"):
            fixed = []
            if words.config_dir is not None:
                fixed = [f"hydra.searchpath=['file://{words.config_dir.absolute()}']"]
                hydra.compose(words.config_name, fixed)  # Only now can a glob see that folder.
            choices = {word.partition("=")[0]: _choices(word) for word in words.overrides}
            runs = [
                _composed(words, [*fixed, *combination])
                for combination in product(*choices.values())
            ]
        if not runs:
            raise ValueError("A swept key has no values; give it at least one.")
        for folder, _ in runs:
            check_writable(folder)
        cells: dict[Path, set[Path]] = {}
        for folder, config in runs:
            write_plan(folder, config)
            wanted = config.share() if "shard" in choices else config.cells()
            cells.setdefault(folder, set()).update(cell_path(folder, config, c) for c in wanted)
        shards = max(config.shard_count() for _, config in runs)
        return cls(cells, shards, [values[0] for values in choices.values() if len(values) > 1])


def _choices(word: str) -> list[str]:
    parser = OverridesParser.create(GlobalHydra.instance().config_loader())
    [override] = parser.parse_overrides([word])
    if not override.is_sweep_override():
        return [word]
    if not override.is_discrete_sweep():
        raise ValueError(f"Cannot sweep {word}; list its values, or give a range.")
    return [f"{override.get_key_element()}={value}" for value in override.sweep_string_iterator()]


def _composed(words: Words, overrides: list[str]) -> tuple[Path, Config]:
    composed = hydra.compose(words.config_name, overrides, return_hydra_config=True)
    folder = Path(composed.hydra.sweep.dir)
    with open_dict(composed):
        del composed["hydra"]
    return folder, validated(composed)
