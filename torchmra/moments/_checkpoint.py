"""Checkpoints of a pass over files, so that a killed job goes on where it was."""

import glob
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch.distributed as dist

from .._util.checks import Array
from .._util.storage import archive_writer, read_archive, write_files
from ..io import FileSet


class Checkpoint:
    """What a rank's first batches add up to, stored in one file with the number of those batches.

    Since both are replaced in one step, no batch is ever counted twice or left out.
    """

    def __init__(self, output: Path, files: FileSet, seconds: float, sharded: bool) -> None:
        rank, ranks = (dist.get_rank(), dist.get_world_size()) if sharded else (0, 1)
        self.path = output.with_name(f"{output.name}.{rank}of{ranks}.checkpoint")
        self.input = files.fingerprint()
        self.fields: Mapping[str, Array] | None = None
        """What was saved, if it is of this input."""
        self.count = self.batches = self.skipped = 0
        self.outdated = False
        self._files, self._seconds, self._saved = files, seconds, time.monotonic()
        if self.path.exists():
            with read_archive(self.path, "checkpoint") as fields:
                self.outdated = str(fields["input"]) != self.input
                if not self.outdated:
                    self.fields, self.count = fields, int(fields["count"])
                    self.batches, self.skipped = int(fields["batches"]), int(fields["skipped"])

    def start_again(self) -> None:
        self.fields, self.count, self.batches, self.skipped = None, 0, 0, 0

    def advance(self, state: Callable[[], dict[str, Any] | None], skipped: int) -> None:
        """Note one more batch, and save the ``state`` after it if it is time."""
        self.batches, self.skipped = self.batches + 1, self.skipped + skipped
        if time.monotonic() - self._saved >= self._seconds:
            self.save(state())

    def save(self, state: dict[str, Any] | None) -> None:
        if state is not None:
            progress = {"input": self.input, "batches": self.batches, "skipped": self.skipped}
            write_files({self.path: archive_writer("checkpoint", state | progress)}, overwrite=True)
            self._saved = time.monotonic()

    def remove(self) -> None:
        """Delete the checkpoint, and what a job that was killed while saving it left behind."""
        for path in (
            self.path,
            *self.path.parent.glob(f".{glob.escape(self.path.name)}.*.partial"),
        ):
            path.unlink(missing_ok=True)

    def confirm_input(self) -> None:
        if self._files.fingerprint() != self.input:
            raise ValueError("The input changed while it was read; run again once it is complete.")
