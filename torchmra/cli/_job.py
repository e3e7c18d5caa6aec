"""A command's place in a ``torchrun`` job, and its input."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from .._util.checks import check_channel_axis
from .._util.devices import check_device
from .._util.face import inner
from ..io import FileSet, ObservationFiles, Source
from ..io.formats import listed
from ._folder import Folder, claimed

_MOST_NOTES = 8
# The other ranks wait while the leader searches; one that is lost is noticed at once all the same.
# Sockets count their timeouts in 31 bits of milliseconds, which hold no more than this.
_PATIENCE = timedelta(days=24)


@dataclass(frozen=True)
class Job:
    sharded: bool = False
    leads: bool = True
    """Whether this is the one rank that prints and writes."""

    def wait(self) -> None:
        if self.sharded:
            dist.barrier()

    def all(self, holds: bool) -> bool:
        """Whether this holds on every rank."""
        flag = torch.tensor(int(holds))
        if self.sharded:
            dist.all_reduce(flag, dist.ReduceOp.MIN)
        return bool(flag)

    def claim(self, options: Namespace) -> AbstractContextManager[Folder | None]:
        """The output folder, which only the leading rank has."""
        own = options.out, options.command, options.overwrite
        return claimed(*own) if self.leads else nullcontext()

    def say(self, text: object) -> None:
        if self.leads:
            print(text, flush=True)


@contextmanager
def joined() -> Iterator[Job]:
    """Join the job that ``torchrun`` started, if it did."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
        yield Job()
        return
    dist.init_process_group("gloo", timeout=_PATIENCE)
    try:
        yield Job(sharded=True, leads=dist.get_rank() == 0)
    except RuntimeError as error:
        if "gloo" not in str(error).lower() and not isinstance(error, dist.DistError):
            raise
        raise OSError("Another rank failed or was lost; see its message, and run again.") from error
    finally:
        dist.destroy_process_group()


def input_files(options: Namespace) -> FileSet:
    files = ObservationFiles(
        options.files,
        key=options.key,
        layout=options.layout,
        skip_invalid=options.skip_invalid,
        header=options.header,
        index=options.index,
        columns=options.columns,
        project=options.project,
        pixel_size=options.pixel_size,
        ctf=options.ctf,
        phase_flipped=options.phase_flipped,
    )
    return replace(inner(files), channel_axis=check_channel_axis(options.channel_axis))


def input_device(options: Namespace) -> torch.device:
    """Under torchrun, each rank has a GPU of its own."""
    name = (
        f"cuda:{os.environ.get('LOCAL_RANK', '0')}" if options.device == "cuda" else options.device
    )
    return check_device(name, "--device cpu")


def _describe(files: FileSet, source: Source | None, skipped: int) -> list[str]:
    """What was read, with every choice that was made on the user's behalf."""
    readers = [] if source is None else files.readers(source.ndim)
    notes = list(dict.fromkeys(note for reader in readers for note in reader.notes))
    shown = "; ".join(notes[:_MOST_NOTES]) + ("; ..." if len(notes) > _MOST_NOTES else "")
    lines = [f"Read {files.name}" + (f" ({shown})" if notes else "")]
    if source is not None and (left_out := files.left_out(source.ndim)):
        lines.append(f"Left out {listed(left_out)}")
    if skipped:
        lines.append(f"Skipped {skipped:,} with NaN, infinity or an empty cell")
    return lines


def describe_input(files: FileSet, source: Source | None) -> tuple[dict[str, Any], list[str]]:
    """What was read, for summary.json and in lines to print. All ranks must call it."""
    skipped = 0 if source is None else sum(source.gather(source.skipped))
    facts = {"files": [str(path) for path in files.paths], "skipped": skipped}
    if source is not None and source.table is not None:
        facts["repeats"] = len(source.table) - source.readers[0].count
    return facts, _describe(files, source, skipped)
