"""What each command does."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._checks import check_classes, check_length, check_number, check_seed
from .._fit import run_fit
from .._storage import (
    archive_kind,
    archive_writer,
    check_writable,
    read_archive,
    refuse_existing,
    write_files,
)
from ..data import (
    Checkpoint,
    ObservationFiles,
    Source,
    SyntheticDataset,
    fingerprint,
    stored_moments,
    sum_source,
)
from ..images import run_images
from ..metrics import relative_error
from ..monitor import Monitor
from ..solve import FitInterrupted, FitOptions, FitResult
from ._job import Job, describe, input_device, input_files, joined
from ._output import Folder, assignment_writer, image_writers, signal_writers

_Result = TypeVar("_Result")


def demo(options: Namespace) -> None:
    L, K, seed = check_length(options.L), check_classes(options.K), check_seed(options.seed)
    folder = Folder(options.out, "demo", options.overwrite)
    truth = torch.randn(K, L, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    weights = torch.linspace(2, 1, K, dtype=torch.float64)
    weights /= weights.sum()
    data = SyntheticDataset(truth, options.N, options.sigma, weights, seed)
    listed = "  ".join(f"{weight:.3f}" for weight in weights.tolist())
    print(f"Simulating unit-variance signals, sigma = {options.sigma:g}, weights {listed}")
    settings = FitOptions(K=K, seed=seed).checked()
    with Monitor(progress=True) as monitor:
        result, interrupted = _best_so_far(lambda: run_fit(Source(data), settings, monitor))
    _finish_fit(result, folder, {"interrupted": interrupted}, [], truth)
    _leave(folder, interrupted)


def fit(options: Namespace) -> None:
    settings, device = _fit_options(options), input_device(options)
    with joined() as job:
        folder = Folder(options.out, "fit", options.overwrite) if job.leads else None
        files, truth = input_files(options), _read_truth(options.truth)
        stored = stored_moments(files)
        if stored is not None and options.assign:
            raise ValueError("--assign needs the observations, not only their moments; give those.")
        data = stored.to(device) if stored else Source(files, sharded=job.sharded, device=device)
        job.wait()
        with Monitor(options.log_dir if job.leads else None, truth, progress=job.leads) as monitor:
            result, interrupted = _best_so_far(lambda: run_fit(data, settings, monitor))
        source = data if isinstance(data, Source) else None
        facts = _report_input(job, files, source) | {"interrupted": interrupted}
    if folder is not None:
        _finish_fit(result, folder, facts, options.format, truth)
        if options.assign and not interrupted:
            writer = assignment_writer(Source(files, device=device), result)
            write_files({folder.path / "assignments.csv": writer}, overwrite=False)
        _leave(folder, interrupted)


def moments(options: Namespace) -> None:
    seconds, out = check_number(options.checkpoint_seconds, "--checkpoint-seconds"), options.out
    with joined() as job:
        check_writable(out.parent)
        files = input_files(options)
        files._paths = [
            p for p in files._paths if len(files._paths) == 1 or p.resolve() != out.resolve()
        ]
        if not options.overwrite and archive_kind(out) == "moments":
            with read_archive(out, "moments") as saved:
                if str(saved.get("input")) == fingerprint(files):
                    job.say(
                        f"{out} exists and holds the moments of this very input; left as it is."
                    )
                    return
        if not options.overwrite or out.is_dir():
            refuse_existing(out, "--overwrite")
        if any(path.resolve() == out.resolve() for path in files._paths):
            raise ValueError(f"{out} is the input as well; choose another --out.")
        job.wait()
        checkpoint = Checkpoint(out, files, seconds, job.sharded)
        if checkpoint.outdated:
            print(
                "torchmra: the input has changed since the checkpoint; starting again",
                file=sys.stderr,
            )
        elif checkpoint.moments is not None:
            job.say(f"Resuming after {checkpoint.moments.count:,} observations")
        source, result = None, stored_moments(files)
        if result is None:
            source = Source(files, sharded=job.sharded, device=input_device(options))
            with Monitor(progress=job.leads) as monitor:
                result = sum_source(source, monitor, checkpoint=checkpoint)
            source.skipped = checkpoint.skipped
        _report_input(job, files, source)
        if job.leads:
            writer = archive_writer("moments", result._fields() | {"input": checkpoint.input})
            write_files({out: writer}, overwrite=options.overwrite)
        job.wait()
        checkpoint.remove()
        count = "infinitely many" if result.count is None else f"N = {result.count:,}"
        job.say(f"Moments of {count} observations of length L = {result.L}\nWrote {out}")


def images(options: Namespace) -> None:
    settings, folder = _fit_options(options), Folder(options.out, "images", options.overwrite)
    files = input_files(options)
    source = Source(files, 2, device=input_device(options))
    with Monitor(progress=True) as monitor:
        result, interrupted = _best_so_far(lambda: run_images(source, settings, monitor))
    facts = _report_input(Job(), files, source) | {"interrupted": interrupted}
    print(result)
    folder.write(image_writers(result, facts))
    _leave(folder, interrupted)


def report(options: Namespace) -> None:
    from ..sweep import write_report

    print(write_report(options.folder))


def _fit_options(options: Namespace) -> FitOptions:
    given = {f.name: getattr(options, f.name) for f in fields(FitOptions) if f.name in options}
    return FitOptions(**given).checked()


def _read_truth(path: str | None) -> Tensor | None:
    if path is None:
        return None
    files = ObservationFiles(path, layout="columns" if path.endswith(".mat") else "rows")
    return torch.cat(list(files))


def _best_so_far(work: Callable[[], _Result]) -> tuple[_Result, bool]:
    try:
        return work(), False
    except FitInterrupted as interruption:
        return interruption.result, True


def _report_input(job: Job, files: ObservationFiles, source: Source | None) -> dict[str, Any]:
    skipped = 0 if source is None else sum(source.gather(source.skipped))
    job.say("\n".join(describe(files, source, skipped)))
    return {"files": [str(path) for path in files._paths], "skipped": skipped}


def _finish_fit(
    result: FitResult,
    folder: Folder,
    facts: dict[str, Any],
    formats: list[str],
    truth: Tensor | None,
) -> None:
    print(result)
    if truth is not None and (
        len(truth) > len(result.signals) or truth.shape[1] != result.signals.shape[1]
    ):
        print("The truth has more signals than the fit, or another length, so there is no error.")
        truth = None
    if truth is not None:
        facts["relative_error"] = relative_error(truth, result.signals)
        print(f"True relative error: {facts['relative_error']:.2g}.")
    folder.write(signal_writers(result, facts, formats, truth))


def _leave(folder: Folder, interrupted: bool) -> None:
    print(f"Wrote {'the best result so far to ' * interrupted}{folder.path}/")
    if interrupted:
        raise KeyboardInterrupt
