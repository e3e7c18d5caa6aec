"""A sweep's command line: Hydra's flags, and its overrides with the grid's axes as lists."""

import argparse
import re
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from hydra.core.override_parser.overrides_parser import OverridesParser

from ._config import AXES

_LISTS = (*AXES, "snr")
# A wheel holds the configs beside this file; a checkout, at its top.
CONF = next(
    p for p in (Path(__file__).with_name("conf"), Path(__file__).parents[2] / "conf") if p.exists()
)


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
