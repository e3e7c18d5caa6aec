"""``torchmra sweep``: the Hydra application."""

import os
import sys
from pathlib import Path

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import ValueType
from hydra.errors import HydraException
from omegaconf import open_dict
from omegaconf.errors import OmegaConfBaseException

from .._storage import check_writable
from ._config import AXES, validated
from ._job import run_job
from ._store import count_missing, records, write_plan

_LISTS = (*AXES, "snr")
# A wheel holds the configs beside this file; a checkout, at its top.
_CONF = next(
    p for p in (Path(__file__).with_name("conf"), Path(__file__).parents[2] / "conf") if p.exists()
)


def sweep(words: list[str]) -> int:
    """Run the sweep that Hydra's ``words`` describe. The status is 1 if a cell failed."""
    try:
        flags, overrides, first = _rewrite(words)
        folder = None
        if set(flags) <= {"-m", "--multirun"}:
            folder = _prepare(first)
        _run_hydra([*overrides, *flags])
    except (HydraException, OmegaConfBaseException) as error:
        cause = f" {error.__cause__}" if error.__cause__ else ""
        raise ValueError(f"{error}{cause}".partition("Config search path")[0]) from error
    if folder is None:
        return 0
    errors = [record["error"] for _, record in records(folder)]
    failed, missing = sum(error is not None for error in errors), count_missing(folder)
    print(f"{len(errors) - failed} cells done, {failed} failed, {missing} missing.")
    print(f"For the table and figures: torchmra report {folder}")
    return int(failed > 0)


def _rewrite(words: list[str]) -> tuple[list[str], list[str], list[str]]:
    """Flags, overrides with each swept axis of the grid as one list, and those of the first job."""
    flags, overrides, first = [], [], []
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith("-") or (before.startswith("-") and "=" not in word and word[:1] != "~"):
            flags.append(word)
            continue
        key, _, text = word.partition("=")
        if key in ("out", "hydra.sweep.dir") and text[:1] not in "'\"":
            # Hydra's grammar gives "=", "," and spaces in a path meanings of their own.
            word = key + "='" + text.replace("'", "\\'") + "'"
        override = OverridesParser.create().parse_override(word)
        if override.is_sweep_override() and override.value_type != ValueType.GLOB_CHOICE_SWEEP:
            values = list(override.sweep_string_iterator())
        else:
            values = [word.partition("=")[2]]
        if key in _LISTS and not text.startswith(("[", "$")):
            word = f"{key}=[{','.join(values)}]"
        overrides.append(word)
        first.append(f"{key}={values[0]}" if key not in _LISTS and len(values) > 1 else word)
    return flags, overrides, first


def _prepare(overrides: list[str]) -> Path:
    """Check the configuration and the folder once, before any job is launched."""
    with hydra.initialize_config_dir(str(_CONF), version_base="1.3"):
        composed = hydra.compose("config", overrides, return_hydra_config=True)
    folder = Path(composed.hydra.sweep.dir)
    with open_dict(composed):
        del composed["hydra"]
    config = validated(composed)
    check_writable(folder)
    write_plan(folder, config)
    return folder


def _run_hydra(words: list[str]) -> None:
    arguments, was_set = sys.argv, "HYDRA_FULL_ERROR" in os.environ
    # With full errors, Hydra raises them instead of printing a traceback and leaving.
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["torchmra sweep", *words], "1"
    try:
        hydra.main(str(_CONF), "config", version_base="1.3")(run_job)()
    finally:
        sys.argv = arguments
        if not was_set:
            del os.environ["HYDRA_FULL_ERROR"]
