"""``torchmra sweep``: the Hydra application."""

import argparse
import os
import sys
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import hydra
from hydra.errors import HydraException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException
from submitit.core.utils import FailedSubmissionError, UncompletedJobError

from ._job import count_missing, read_record, run_job
from ._plan import CONF, Plan, Words


def sweep(given: list[str]) -> int:
    """Run the sweep that these words describe. The status is 1 if a cell failed or is missing."""
    try:
        words = Words.of(given)
        if not words.launches:
            _run_hydra([*words.overrides, *words.flags], 1)
            return 0
        plan = Plan.made(words)
        try:
            # Hydra sets itself up without the swept keys, and would write to a folder of no job's.
            _run_hydra([*plan.first, *words.overrides, *words.flags], plan.shards)
        except (UncompletedJobError, FailedSubmissionError, BrokenExecutor) as error:
            print(f"torchmra: a job was lost: {error}", file=sys.stderr)
    except (HydraException, OmegaConfBaseException) as error:
        cause = f" {error.__cause__}" if error.__cause__ else ""
        raise ValueError(f"{error}{cause}".partition("Config search path")[0]) from error
    unfinished = [_report(folder, cells) for folder, cells in plan.cells.items()]
    return int(any(unfinished))


def _report(folder: Path, cells: set[Path]) -> int:
    """Say how these cells stand, and return how many are not done."""
    errors = [record["error"] for record in map(read_record, cells) if record is not None]
    failed, missing = sum(error is not None for error in errors), len(cells) - len(errors)
    advice = " Run the sweep again to do those." if failed or missing else ""
    print(f"{len(errors) - failed} cells done, {failed} failed, {missing} missing.{advice}")
    if (others := count_missing(folder) - missing) > 0:
        print(f"The folder still lacks {others} cells that this command did not ask for.")
    print(f"For the table and figures: torchmra report {folder}")
    return failed + missing


def _run_hydra(words: list[str], shards: int) -> None:
    OmegaConf.register_new_resolver("shard_count", lambda: shards, replace=True)
    arguments, was_set = sys.argv, "HYDRA_FULL_ERROR" in os.environ
    # With full errors, Hydra raises them instead of printing a traceback and leaving.
    sys.argv, os.environ["HYDRA_FULL_ERROR"] = ["torchmra sweep", *words], "1"
    try:
        with _help_as_text():
            hydra.main(str(CONF), "config", version_base="1.3")(run_job)()
    finally:
        sys.argv = arguments
        if not was_set:
            del os.environ["HYDRA_FULL_ERROR"]


@contextmanager
def _help_as_text() -> Iterator[None]:
    """Hydra 1.3 gives one flag an object as its help, which argparse refuses from Python 3.14."""
    parser: Any = argparse.ArgumentParser
    add = parser.add_argument

    def add_argument(*arguments: Any, **options: Any) -> Any:
        if not isinstance(options.get("help") or "", str):
            options["help"] = "Install or uninstall shell completion"
        return add(*arguments, **options)

    parser.add_argument = add_argument
    try:
        yield
    finally:
        del parser.add_argument  # The class inherits the real one.
