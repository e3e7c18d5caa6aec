"""What the commands write, and the checks that come before any work."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._result import Result, result_writer
from .._util.storage import (
    Writer,
    check_writable,
    json_writer,
    refuse_existing,
    result_files,
    spreadsheet_text,
    stamp,
    table_writer,
    write_files,
)
from ..io import Source
from ..io.formats import is_own_star
from ..signals import FitResult, assign_batches

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTICLES = "particles.star"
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
    "log_posterior",
    "noise_spectrum",
    "shift_distribution",
    "count",
    "_inner",
)


class Folder:
    """An output folder, known to be writable and to hold no result that is to be kept."""

    def __init__(self, given: Path | None, command: str, overwrite: bool) -> None:
        names = (
            Path(f"torchmra-{command}-{n}" if n > 1 else f"torchmra-{command}") for n in count(1)
        )
        self.path = given or next(name for name in names if overwrite or _is_free(name))
        self._overwrite = overwrite
        check_writable(self.path)
        for name in () if overwrite else result_files(self.path, command):
            refuse_existing(self.path / name, "--overwrite")

    def write(self, writers: Mapping[str, Writer]) -> None:
        """The result itself. It comes before anything is printed or drawn, which could fail."""
        earlier = result_files(self.path)
        write_files(
            {self.path / n: writer for n, writer in writers.items()}, overwrite=self._overwrite
        )
        # What is left of a replaced result would pass for part of this one.
        for name in set(earlier) - set(writers) if self._overwrite else ():
            (self.path / name).unlink(missing_ok=True)
        if self._overwrite and is_own_star(self.path / PARTICLES):
            (self.path / PARTICLES).unlink()

    def add(self, writers: Mapping[str, Writer]) -> None:
        paths = {self.path / name: writer for name, writer in writers.items()}
        write_files(paths, overwrite=self._overwrite, state=f"the result itself is in {self.path}/")

    def add_figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        """The user's settings can break matplotlib in many ways, and other files may follow."""
        try:
            from .._util.plots import png_writer

            self.add({name: png_writer(draw())})
        except Exception as error:
            cause = " ".join(str(error).split())
            print(f"torchmra: warning: There is no {name}: {cause}", file=sys.stderr)


def _is_free(folder: Path) -> bool:
    """Whether it is new, or holds only what a killed run left to resume from."""
    if not folder.is_dir():
        return not folder.exists()
    suffixes = {path.suffix for path in folder.iterdir()}
    return suffixes - {".partial"} == {".checkpoint"}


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
    return result.summary().replace("refine=True", "--refine")
