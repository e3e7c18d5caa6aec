"""``torchmra moments``: the pass alone, with checkpoints."""

import sys
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from .._util.checks import check_number
from .._util.devices import whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import (
    archive_kind,
    archive_writer,
    check_writable,
    read_archive,
    refuse_existing,
    remove_partial_files,
    write_files,
)
from ..images import (
    EigenimageSettings,
    describe_pixel_size,
    side_within,
    stored_basis,
    stored_image_sums,
    sum_any_images,
)
from ..io import FileSet, Source
from ..moments import Checkpoint, Sums, sum_source
from ..signals import space_of, stored_signal_sums, stored_space
from ._job import Job, describe_input, input_device, input_files, joined


@whatever_the_default
def moments(options: Namespace) -> None:
    seconds, out = check_number(options.checkpoint_seconds, "--checkpoint-seconds"), options.out
    with joined() as job:
        check_writable(out.parent)
        files = input_files(options)
        if len(files.paths) > 1:
            files = replace(files, paths=[p for p in files.paths if p.resolve() != out.resolve()])
        if not options.overwrite and options.basis is None and _is_done(out, files, options.side):
            job.say(f"{out} exists and holds the moments of this very input; left as it is.")
            return
        if not options.overwrite or out.is_dir():
            refuse_existing(out, "--overwrite")
        if any(path.resolve() == out.resolve() for path in files.paths):
            raise ValueError(f"{out} is the input as well; choose another --out.")
        job.wait()
        names = out.with_name(f"{out.name}.basis"), out
        first, last = (Checkpoint(name, files, seconds, job.sharded) for name in names)
        source, sums = None, stored_signal_sums(files) or stored_image_sums(files)
        if sums is None:
            _announce(job, first, last)
            ndim = 2 if files.holds_images() else 1
            device, axis = input_device(options), files.channel_axis
            source = Source(files, ndim, sharded=job.sharded, device=device, channel_axis=axis)
            with Monitor(progress=job.leads) as monitor:
                sums = _sum(source, options, monitor, first, last)
            source.skipped = last.skipped
        elif options.side is not None:
            raise ValueError("--side needs the images themselves, not their moments.")
        _, lines = describe_input(files, source)
        of_signals = sums.space.noun == "signals"
        if job.leads:
            kind = "moments" if of_signals else "image_moments"
            writer = archive_writer(kind, sums.fields() | {"input": last.input})
            write_files({out: writer}, overwrite=options.overwrite)
            remove_partial_files(out.parent, out.name)
        job.wait()
        first.remove()
        last.remove()
        lines.append(_describe(sums))
        if not of_signals and source is not None:
            lines.append(describe_pixel_size(source.pixel_size, source.pixel_size_source))
        job.say("\n".join([*lines, f"Wrote {out}"]))


def _describe(sums: Sums) -> str:
    count = "infinitely many" if sums.count is None else f"N = {sums.count:,}"
    if sums.space.noun != "signals":
        height, width = sums.space.shape
        return f"Moments of {count} images of {height} x {width} pixels"
    *channels, L = sums.space.shape
    in_channels = f" in {channels[0]} channels" if channels else ""
    return f"Moments of {count} observations of length L = {L}{in_channels}"


def _is_done(out: Path, files: FileSet, side: int | None) -> bool:
    kind = archive_kind(out)
    if kind not in ("moments", "image_moments"):
        return False
    with read_archive(out, kind) as saved:
        if "box" in saved and len(saved["centre"]) != side_within(int(saved["box"]), side):
            return False
        return str(saved.get("input")) == files.fingerprint()


def _announce(job: Job, first: Checkpoint, last: Checkpoint) -> None:
    if fault := first.fault or last.fault:
        print(f"torchmra: the {fault}; starting again", file=sys.stderr)
    elif last.count:
        job.say(f"Resuming after {last.count:,} observations")
    elif first.count:
        job.say(f"Resuming the basis after {first.count:,} observations")


def _sum(
    source: Source, options: Namespace, monitor: Monitor, first: Checkpoint, last: Checkpoint
) -> Sums:
    if source.ndim == 2 and source.channel_axis is None:
        space, side = stored_basis(options.basis), options.side
        settings, checkpoints = EigenimageSettings(), (first, last)
        return sum_any_images(
            source, monitor, settings, space=space, side=side, checkpoints=checkpoints
        )
    if options.basis is not None or options.side is not None:
        flag = "--side" if options.basis is None else "--basis"
        raise ValueError(f"{flag} is for stacks of images, but these are signals; leave it out.")
    resumed = None
    if last.fields is not None:
        resumed = Sums.from_fields(stored_space(last.fields), last.fields, last.path)
    return sum_source(source, space_of, monitor, checkpoint=last, resumed=resumed)
