"""What the commands write, and the checks that come before any work."""

import csv
import math
from collections.abc import Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._storage import (
    RESULT_FILES,
    Writer,
    check_writable,
    json_writer,
    refuse_existing,
    spreadsheet_text,
    stamp,
    write_files,
)
from ..data import Source
from ..em import assign_batches
from ..images import ImageResult
from ..solve import FitResult


class Folder:
    """An output folder, known to be writable and to hold no result that is to be kept."""

    def __init__(self, given: Path | None, command: str, overwrite: bool) -> None:
        names = (Path(f"torchmra-{command}" + f"-{n}" * (n > 1)) for n in count(1))
        self.path = given or next(name for name in names if overwrite or not name.exists())
        self._overwrite = overwrite
        check_writable(self.path)
        for name in () if overwrite else RESULT_FILES:
            refuse_existing(self.path / name, "--overwrite")

    def write(self, writers: Mapping[str, Writer]) -> None:
        write_files(
            {self.path / n: writer for n, writer in writers.items()}, overwrite=self._overwrite
        )
        # What is left of a replaced result would pass for part of this one.
        for name in set(RESULT_FILES) - set(writers) if self._overwrite else ():
            (self.path / name).unlink(missing_ok=True)


def signal_writers(
    result: FitResult, facts: Mapping[str, Any], formats: Iterable[str], truth: Tensor | None
) -> dict[str, Writer]:
    from ..plots import draw_signals, png_writer

    signals, weights = result.signals.numpy(force=True), result.weights.numpy(force=True)

    def write_mat(path: Path) -> None:
        import scipy.io

        arrays = {"signals": signals.T, "weights": weights[:, None], "sigma": result.sigma}
        with path.open("wb") as file:
            scipy.io.savemat(file, stamp("result") | arrays)

    writers = {
        "result.npz": result._writer(),
        "summary.json": _summary(result, {"L": signals.shape[1], **facts}),
        "signals.png": png_writer(draw_signals(result.signals, result.weights, truth)),
    }
    if "csv" in formats:
        writers["signals.csv"] = _table_writer(signals.tolist())
        writers["weights.csv"] = _table_writer(weights[:, None].tolist())
    return writers | ({"result.mat": write_mat} if "mat" in formats else {})


def image_writers(result: ImageResult, facts: Mapping[str, Any]) -> dict[str, Writer]:
    from ..plots import draw_images, png_writer

    def write_stack(path: Path) -> None:
        import mrcfile

        with mrcfile.new(path) as file:
            file.set_data(result.images.numpy(force=True).astype(np.float32))
            file.set_image_stack()
            file.voxel_size = result.pixel_size or 0.0

    return {
        "result.npz": result._writer(),
        "classes.mrcs": write_stack,
        "summary.json": _summary(result, {"size": list(result.images.shape[1:]), **facts}),
        "classes.png": png_writer(draw_images(result.images, result.weights)),
    }


def assignment_writer(source: Source, result: FitResult) -> Writer:
    def rows() -> Iterable[list[object]]:
        classes = range(len(result.weights))
        yield ["file", "row", "name", "class", "shift", *(f"probability_{k}" for k in classes)]
        for batch, found in assign_batches(source, result):
            file = spreadsheet_text(str(batch.origin))
            names = [""] * len(batch.rows) if batch.names is None else batch.names
            columns = (batch.rows, found.classes, found.shifts, found.probabilities)
            for name, row, best, shift, odds in zip(
                names, *(c.tolist() for c in columns), strict=True
            ):
                yield [file, row, spreadsheet_text(name), best, shift, *(f"{p:.7g}" for p in odds)]

    return _table_writer(rows())


def _table_writer(rows: Iterable[Iterable[object]]) -> Writer:
    def write(path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8", errors="replace") as file:
            csv.writer(file, lineterminator="\n").writerows(rows)

    return write


def _summary(result: FitResult | ImageResult, facts: Mapping[str, Any]) -> Writer:
    def plain(value: Any) -> Any:
        if isinstance(value, Tensor):
            return [plain(number) for number in value.tolist()]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    left_out = ("signals", "images", "log_posterior", "count")
    fields = {name: plain(value) for name, value in vars(result).items() if name not in left_out}
    sizes = {"N": result.count, "K": len(result.weights)}
    return json_writer("summary", {**sizes, **facts, **fields, "text": result.summary()})
