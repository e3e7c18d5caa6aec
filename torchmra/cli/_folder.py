"""A command's output folder, which one run claims before any work and holds to its end."""

import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import count, takewhile
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock, Timeout

from .._util.storage import (
    Writer,
    archive_kind,
    check_writable,
    refuse_existing,
    remove_partial_files,
    result_files,
    write_files,
)
from ..io.formats import KEPT, is_own_star

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PARTICLES, ASIDE = "particles.star", "interrupted"
_LOCK = ".torchmra.lock"


class Folder:
    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._overwrite = path, overwrite
        self.is_whole = True
        """False once a figure has found no room on the disk."""

    def write(self, writers: Mapping[str, Writer], interrupted: bool) -> None:
        """The result itself. It comes before anything is printed or drawn, which could fail.

        That of an interrupted run does not replace a finished one, but goes into a folder below.
        """
        aside = self.path / ASIDE
        if interrupted and self._has_finished_result():
            self.path = aside
        earlier = _files_of_result(self.path)
        write_files(
            {self.path / n: writer for n, writer in writers.items()}, overwrite=self._overwrite
        )
        # What is left of a replaced result would pass for part of this one.
        for name in earlier - set(writers) if self._overwrite else ():
            (self.path / name).unlink(missing_ok=True)
        if self._overwrite and self.path != aside and archive_kind(aside / "result.npz"):
            for name in _files_of_result(aside):
                (aside / name).unlink(missing_ok=True)
            with suppress(OSError):
                aside.rmdir()

    def add(self, writers: Mapping[str, Writer]) -> None:
        paths = {self.path / name: writer for name, writer in writers.items()}
        write_files(paths, overwrite=self._overwrite, state=f"the result itself is in {self.path}/")

    def add_figure(self, name: str, draw: Callable[[], "Figure"]) -> None:
        """The user's settings can break matplotlib in many ways, and other files may follow."""
        try:
            from .._util.plots import png_writer

            self.add({name: png_writer(draw())})
        except Exception as error:
            self.is_whole &= not isinstance(error, OSError)
            cause = " ".join(str(error).split())
            print(f"torchmra: warning: There is no {name}: {cause}", file=sys.stderr)

    def _has_finished_result(self) -> bool:
        with suppress(OSError, ValueError, KeyError, TypeError):
            return not json.loads((self.path / "summary.json").read_text())["interrupted"]
        return (self.path / "result.npz").exists()


def _files_of_result(folder: Path) -> set[str]:
    stars = (name for name in (PARTICLES, KEPT) if is_own_star(folder / name))
    return {*result_files(folder), *stars}


@contextmanager
def claimed(given: Path | None, command: str, overwrite: bool) -> Iterator[Folder]:
    """One that is writable, that no other run is using, and that holds no result to be kept."""
    names = (Path(f"torchmra-{command}-{n}" if n > 1 else f"torchmra-{command}") for n in count(1))
    may_choose = given is None and not overwrite
    with ExitStack() as stack:
        for path in filter(_is_free, names) if may_choose else [given or next(names)]:
            check_writable(path)
            with suppress(Timeout):
                stack.enter_context(_locked(path))
                break
        else:
            raise OSError(f"Another run is writing to {path}; wait, or choose another --out.")
        for name in () if overwrite else result_files(path, command):
            refuse_existing(path / name, "--overwrite")
        remove_partial_files(path)
        yield Folder(path, overwrite)


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """The system frees the lock of a run that is killed. Folders that stay empty are removed."""
    new = list(takewhile(lambda path: not path.exists(), [folder, *folder.parents]))
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise
    except (NotImplementedError, OSError):
        pass  # Some file systems of clusters have no locks.
    try:
        yield
    finally:
        with suppress(OSError):
            (folder / _LOCK).unlink()
        lock.release()
        with suppress(OSError):
            for path in new:
                path.rmdir()


def _is_free(folder: Path) -> bool:
    """Whether it is new, or holds only what an unfinished run has put there."""
    if not folder.is_dir():
        return not folder.exists()
    suffixes = {path.suffix for path in folder.iterdir()}
    return bool(suffixes) and suffixes <= {".checkpoint", ".partial", Path(_LOCK).suffix}
