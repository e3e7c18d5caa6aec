"""``torchmra report``: a sweep's cells as one table, and their figures."""

from collections import defaultdict
from pathlib import Path
from typing import Any

from .._util.plots import png_writer
from .._util.storage import Writer, spreadsheet_text, table_writer, write_files
from ._config import AXES, LATER_KEYS
from ._figures import draw_needs, draw_sweep
from ._job import count_missing, flat_settings, records


def write_report(folder: Path) -> str:
    """Write ``results.csv`` and a figure for each set of settings; say what was found."""
    groups: dict[str, list[dict[str, Any]]] = defaultdict(list)
    for key, record in records(folder):
        groups[key].append(record)
    missing = count_missing(folder)
    if not groups and not missing:
        raise FileNotFoundError(f"{folder} holds no sweep; give the folder that one wrote to.")
    settings = {key: _with_defaults(group[0]["settings"]) for key, group in groups.items()}
    names = dict.fromkeys(name for setting in settings.values() for name in setting)
    varying = [
        name for name in names if len({setting.get(name) for setting in settings.values()}) > 1
    ]
    table, lines, writers = [], [], {}
    for key, group in groups.items():
        group.sort(key=lambda record: [record["cell"].get(axis, 0) for axis in AXES])
        label = {"settings": key} | {name: settings[key].get(name) for name in varying}
        rows = [
            label | record["cell"] | row | {"error": record["error"]}
            for record in group
            for row in record["rows"] or [{}]
        ]
        table += rows
        name = str(settings[key]["experiment.name"])
        if len(groups) > 1:
            name += f"-{key}"
        done = [row for row in rows if row["error"] is None]
        lines.append(f"{name}: {_describe(group, done)}")
        if done:
            figure = draw_sweep(done, group[0]["settings"])
            if varying:
                figure.suptitle(_label(settings[key], varying), fontsize=9)
            writers[folder / f"{Path(name).name}.png"] = png_writer(figure)
    counted = [row for row in table if row["error"] is None and "N" in row]
    if all(len({row[axis] for row in counted}) > 1 for axis in ("sigma", "N")):
        labels = {key: _label(setting, varying) for key, setting in settings.items()}
        writers[folder / "observations_needed.png"] = png_writer(draw_needs(counted, labels))
    writers[folder / "results.csv"] = _table_writer(table)
    # A report is made from the cells alone, so replacing one loses nothing.
    write_files(writers, overwrite=True)
    if missing:
        lines.append(f"Unfinished: {missing} cells are missing; run the sweep again.")
    return "\n".join([*lines, *(f"Wrote {path}" for path in writers)])


def _with_defaults(settings: dict[str, Any]) -> dict[str, object]:
    """Some keys are stored only if they were changed."""
    flat, defaults = flat_settings(settings), LATER_KEYS | {"device": "cpu"}
    return flat | {name: flat.get(name, default) for name, default in defaults.items()}


def _label(settings: dict[str, object], varying: list[str]) -> str:
    """What sets these settings apart from the others."""
    named = {name.rpartition(".")[2]: settings.get(name) for name in varying}
    action = (
        [str(named.pop("_target_") or "no action").rpartition(".")[2]]
        if "_target_" in named
        else []
    )
    return ", ".join(action + [f"{name}={own}" for name, own in named.items() if own is not None])


def _describe(group: list[dict[str, Any]], done: list[dict[str, Any]]) -> str:
    failed = sum(record["error"] is not None for record in group)
    recovered = sum(bool(row["recovered"]) for row in done)
    seconds = sum(row["seconds"] for row in done)
    return (
        f"{len(group)} cells, {recovered} recovered, {failed} failed; {seconds:,.0f} s of solving"
    )


def _table_writer(table: list[dict[str, Any]]) -> Writer:
    used = {name: None for row in table for name, value in row.items() if value is not None}
    columns = list(used) or ["settings", *AXES]

    def cell(name: str, value: object) -> object:
        if isinstance(value, float) and name != "sigma":
            return f"{value:.4g}"
        return spreadsheet_text(value) if isinstance(value, str) else value

    rows = ([cell(name, row.get(name)) for name in columns] for row in table)
    return table_writer([columns, *rows])
