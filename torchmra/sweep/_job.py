"""One Hydra job: its share of the cells, and the folder in which each is stored as it ends."""

import json
import shutil
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig
from submitit.core.utils import UncompletedJobError

from .._util.console import safe_printing
from .._util.monitor import Monitor
from .._util.storage import check_stamp, json_writer, write_files
from ._cell import cell_seed, draw_truth, numbers_of, run_cell
from ._config import Cell, Config, digest, register, validated

# Launchers import this module in their workers, which need the resolvers too.
register()


# A sweep's folder: ``cells/<settings>/<cell>.json``, and the plans of what is to come.


def cell_path(folder: Path, config: Config, cell: Cell) -> Path:
    return folder / "cells" / config.key() / f"{cell.name}.json"


def read_record(path: Path) -> dict[str, Any] | None:
    """A stored cell, or ``None`` if it is missing or was damaged after it was written."""
    try:
        record: dict[str, Any] = json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return None
    check_stamp(record, "cell", path)
    return record


def write_record(path: Path, config: Config, cell: Cell, outcome: Mapping[str, Any]) -> None:
    record = {"settings": config.settings(), "cell": cell.axes(), **outcome}
    write_files({path: json_writer("cell", record)}, overwrite=True)


def write_plan(folder: Path, config: Config) -> None:
    """List the cells that a sweep will run, so that a report can tell which are missing."""
    names = [cell.name for cell in config.cells()]
    path = folder / "plans" / f"{config.key()}-{digest(names)[:12]}.json"
    if not path.exists():
        write_files(
            {path: json_writer("plan", {"key": config.key(), "cells": names})}, overwrite=True
        )


def records(folder: Path) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each stored cell, after the key of its settings."""
    for path in sorted(folder.glob("cells/*/*.json")):
        if (record := read_record(path)) is not None:
            yield path.parent.name, record


def count_missing(folder: Path) -> int:
    planned = set()
    for path in folder.glob("plans/*.json"):
        check_stamp(plan := json.loads(path.read_text()), "plan", path)
        planned |= {folder / "cells" / plan["key"] / f"{name}.json" for name in plan["cells"]}
    return sum(read_record(path) is None for path in planned)


# One Hydra job: its share of the cells, each stored as it ends.


def run_job(composed: DictConfig) -> None:
    config, folder = validated(composed), Path(HydraConfig.get().sweep.dir)
    write_plan(folder, config)
    threads = torch.get_num_threads()
    torch.set_num_threads(config.threads)
    try:
        for cell in config.share():
            path = cell_path(folder, config, cell)
            if (record := read_record(path)) is None or record["error"] is not None:
                outcome = _outcome(folder, config, cell)
                write_record(path, config, cell, outcome)
                if outcome["error"] is not None:
                    with safe_printing():  # A launcher's worker is a process of its own.
                        message = f"torchmra: cell {cell.name} failed: {outcome['error']}"
                        print(message, file=sys.stderr)
    finally:
        torch.set_num_threads(threads)


def _outcome(folder: Path, config: Config, cell: Cell) -> dict[str, object]:
    log_dir, seed = folder / "tensorboard" / config.key() / cell.name, cell_seed(config, cell)
    try:
        if config.tensorboard:
            shutil.rmtree(log_dir, ignore_errors=True)  # What a killed attempt left.
        # To align volumes with the truth at each step would take longer than the fit.
        has_truth = config.tensorboard and config.data.kind != "volumes"
        truth = draw_truth(config, cell)[0] if has_truth else None
        with (
            Monitor(log_dir if config.tensorboard else None, truth) as monitor,
            warnings.catch_warnings(),
        ):
            warnings.filterwarnings("ignore", ".*the answer is not unique")
            rows = run_cell(config, cell, monitor)
            monitor.record_row(cell.axes() | flat_settings(config.settings()), numbers_of(rows))
    except UncompletedJobError:
        raise  # The job is out of time and requeues, which is no fault of this cell.
    except Exception as error:
        message = f"{type(error).__name__}: {error}".partition("\n")[0]
        return {"seed": seed, "rows": [], "error": message, "traceback": traceback.format_exc()}
    return {"seed": seed, "rows": rows, "error": None}


def flat_settings(settings: dict[str, object]) -> dict[str, object]:
    """Settings under dotted names, as single values."""
    flat: dict[str, object] = {}
    for group, values in settings.items():
        for name, value in values.items() if isinstance(values, dict) else [("", values)]:
            single = value if isinstance(value, int | float | str) else str(value)
            flat[f"{group}.{name}".rstrip(".")] = single
    return flat
