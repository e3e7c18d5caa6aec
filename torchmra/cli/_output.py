"""What the commands write of a result: its summary, and the files of signals."""

import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from .._result import Result, result_writer
from .._util.storage import (
    Writer,
    json_writer,
    spreadsheet_text,
    stamp,
    table_writer,
)
from ..io import Source
from ..signals import FitResult, assign_batches

# Fields of a result that summary.json omits: its long arrays, and the count, which it calls N.
_LEFT_OUT = (
    "action",
    "signals",
    "images",
    "volumes",
    "half_maps",
    "principal_volumes",
    "variance_map",
    "directions",
    "directional_resolutions",
    "log_posterior",
    "noise_spectrum",
    "shift_distribution",
    "count",
    "_inner",
)


def signal_writers(
    result: FitResult, facts: Mapping[str, Any], formats: Iterable[str]
) -> dict[str, Writer]:
    signals, weights = result.signals.numpy(force=True), result.weights.numpy(force=True)

    def write_mat(path: Path) -> None:
        import scipy.io

        arrays = {"signals": signals.T, "weights": weights[:, None], "sigma": result.sigma}
        with path.open("wb") as file:
            scipy.io.savemat(file, stamp("result") | arrays)

    sizes = {"L": signals.shape[-1], "channels": signals.shape[1] if signals.ndim == 3 else None}
    writers = {
        "result.npz": result_writer(result, "result"),
        "summary.json": summary_writer(result, {**sizes, **facts}),
    }
    if "csv" in formats:
        writers["signals.csv"] = table_writer(signals.reshape(-1, signals.shape[-1]).tolist())
        writers["weights.csv"] = table_writer(weights[:, None].tolist())
    return writers | ({"result.mat": write_mat} if "mat" in formats else {})


def assignment_writer(source: Source, result: FitResult) -> Writer:
    def rows() -> Iterable[list[object]]:
        probabilities = [f"probability_{k}" for k in range(len(result.weights))]
        first, last = ["file", "row", "name", "class", "shift"], ["fine_shift", "gain", "outlier"]
        yield [*first, *probabilities, *last, "log_likelihood"]
        for batch, found in assign_batches(source, result):
            file = spreadsheet_text(str(batch.origin))
            names = [""] * len(batch.rows) if batch.names is None else batch.names
            columns = (column.tolist() for column in (batch.rows, *vars(found).values()))
            for name, row, best, shift, posterior, fine, gain, outlier, density in zip(
                names, *columns, strict=True
            ):
                numbers = (f"{number:.7g}" for number in (*posterior, fine, gain))
                cells = file, row, spreadsheet_text(name), best, shift, *numbers, int(outlier)
                yield [*cells, f"{density:.7g}"]

    return table_writer(rows())


def summary_writer(result: Result, facts: Mapping[str, Any]) -> Writer:
    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            return [plain(number) for number in value.tolist()]
        if isinstance(value, dict):
            return {name: plain(number) for name, number in value.items()}
        return None if isinstance(value, float) and not math.isfinite(value) else value

    fields = {name: plain(value) for name, value in vars(result).items() if name not in _LEFT_OUT}
    sizes = {"N": result.count, "K": len(result.weights)}
    return json_writer("summary", {**sizes, **facts, **fields, "text": summary_text(result)})


def summary_text(result: Result) -> str:
    """Its summary, with the advice in the command line's terms."""
    return result.summary().replace("refine=True", "--refine").replace("max_K", "--max-K")
