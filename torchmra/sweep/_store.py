"""A sweep's folder: ``cells/<settings>/<cell>.json``, and the plans of what is to come."""

import json
from collections.abc import Iterator, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .._util.storage import check_stamp, json_writer, write_files
from ._config import Cell, Config, digest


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
    record = {"settings": config.settings(), "cell": asdict(cell), **outcome}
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
