"""Checkpoints of the pass over files, so that a killed job goes on where it was."""

import glob
import hashlib
import time
from pathlib import Path

import torch.distributed as dist

from .._storage import archive_writer, read_archive, write_files
from ..moments import Moments
from ._batch import batch_rows
from ._files import ObservationFiles


def fingerprint(files: ObservationFiles) -> str:
    """Changes with the files and with how they are read. Any write moves a file's ctime."""
    states = [(str(path.resolve()), path.stat()) for path in files._paths]
    marks = [(name, s.st_size, s.st_mtime_ns, s.st_ctime_ns) for name, s in states]
    facts = (marks, files._options, files._skip_invalid, batch_rows([1]))
    return hashlib.sha256(repr(facts).encode()).hexdigest()


class Checkpoint:
    """The moments of a rank's first batches, stored in one file with the number of those batches.

    Since both are replaced in one step, no batch is ever counted twice or left out.
    """

    def __init__(
        self, output: Path, files: ObservationFiles, seconds: float, sharded: bool
    ) -> None:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if sharded else (0, 1)
        self.path = output.with_name(f"{output.name}.{rank}of{ranks}.checkpoint")
        self.input = fingerprint(files)
        self.moments: Moments | None = None
        self.batches = self.skipped = 0
        self.outdated = False
        self._files, self._seconds, self._saved = files, seconds, time.monotonic()
        if self.path.exists():
            with read_archive(self.path, "checkpoint") as fields:
                self.outdated = str(fields["input"]) != self.input
                if not self.outdated:
                    self.moments = Moments._from_fields(fields, self.path)
                    self.batches, self.skipped = int(fields["batches"]), int(fields["skipped"])

    def advance(self, moments: Moments | None, skipped: int) -> None:
        """Note one more batch, with ``moments`` those of all so far, and save if it is time."""
        self.batches, self.skipped = self.batches + 1, self.skipped + skipped
        if moments is not None and time.monotonic() - self._saved >= self._seconds:
            progress = {"input": self.input, "batches": self.batches, "skipped": self.skipped}
            writer = archive_writer("checkpoint", moments._fields() | progress)
            write_files({self.path: writer}, overwrite=True)
            self._saved = time.monotonic()

    def remove(self) -> None:
        """Delete the checkpoint, and what a job that was killed while saving it left behind."""
        for path in (
            self.path,
            *self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"),
        ):
            path.unlink(missing_ok=True)

    def confirm_input(self) -> None:
        if fingerprint(self._files) != self.input:
            raise ValueError("The input changed while it was read; run again once it is complete.")
