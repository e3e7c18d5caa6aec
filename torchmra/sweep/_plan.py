"""A sweep's command line, and all that it asks for, checked before any job is launched."""

import argparse
import re
from dataclasses import dataclass
from datetime import datetime
from itertools import product
from pathlib import Path

import hydra
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from omegaconf import open_dict

from .._util.storage import check_writable
from ._config import AXES, Config, validated
from ._job import cell_path, write_plan

_LISTS = (*AXES, "snr")
# A wheel holds the configs beside this file; a checkout, at its top.
CONF = next(
    p for p in (Path(__file__).with_name("conf"), Path(__file__).parents[2] / "conf") if p.exists()
)


# A sweep's command line: Hydra's flags, and its overrides with the grid's axes as lists.


@dataclass(frozen=True)
class Words:
    flags: list[str]
    overrides: list[str]
    launches: bool
    """False if a flag such as ``--help`` only asks for something to be shown."""
    config_path: Path
    config_name: str
    config_dir: Path | None

    @classmethod
    def of(cls, words: list[str]) -> "Words":
        flags, overrides, now = [], [], datetime.now()
        for before, word in zip(["", *words], words, strict=False):
            is_value = before.startswith("-") and "=" not in word and not word.startswith("~")
            if word.startswith("-") or is_value:
                flags.append(word)
            else:
                overrides.append(_rewritten(word, now))
        parser = argparse.ArgumentParser("torchmra sweep", add_help=False)
        parser.add_argument("--multirun", "-m", action="store_true")
        parser.add_argument("--config-path", "-cp", default=CONF)
        parser.add_argument("--config-name", "-cn", default="config")
        parser.add_argument("--config-dir", "-cd", type=Path)
        known, others = parser.parse_known_args(flags)
        path = Path(__file__).parent / known.config_path
        return cls(flags, overrides, not others, path, known.config_name, known.config_dir)


def _rewritten(word: str, now: datetime) -> str:
    # The plan and the jobs are composed at different times, but must agree on their folder.
    word = re.sub(r"\$\{now:([^}]*)\}", lambda found: now.strftime(found[1]), word)
    key, _, text = word.partition("=")
    name = key.lstrip("+")
    if name in ("out", "hydra.sweep.dir") and text[:1] not in "'\"":
        # Hydra's grammar gives "=", "," and spaces in a path meanings of their own.
        return key + "='" + text.replace("'", "\\'") + "'"
    if name not in _LISTS or text.startswith(("[", "$")):
        return word
    override = OverridesParser.create().parse_override(word)
    values = override.sweep_string_iterator() if override.is_sweep_override() else [text]
    return f"{key}=[{','.join(values)}]"


# All that a sweep's words ask for, checked before any job is launched.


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
