"""What each command does."""

from argparse import Namespace
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._result import FitInterrupted
from .._util.checks import check_classes, check_length, check_seed, check_signals
from .._util.devices import home_of, whatever_the_default
from .._util.monitor import Monitor
from ..io import ObservationFiles, Source
from ..io.formats import ARRAY_FORMATS, format_suffix
from ..moments import Sums
from ..optim import FitOptions
from ..signals import (
    FitResult,
    SignalPipeline,
    SyntheticDataset,
    fit_figure,
    relative_error,
    stored_signal_sums,
)
from ..signals.nuisances import check_model
from ._folder import Folder, claimed
from ._job import describe_input, input_device, input_files, joined
from ._output import assignment_writer, signal_writers, summary_text

_Result = TypeVar("_Result")


@whatever_the_default
def demo(options: Namespace) -> None:
    L, K, seed = check_length(options.L), check_classes(options.K), check_seed(options.seed)
    truth = torch.randn(K, L, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))
    weights = torch.linspace(2, 1, K, dtype=torch.float64)
    weights /= weights.sum()
    data = SyntheticDataset(truth, options.N, options.sigma, weights, seed)
    listed = "  ".join(f"{weight:.3f}" for weight in weights.tolist())
    settings = FitOptions(K=K, seed=seed, model="auto", refine="auto").checked()
    with claimed(options.out, "demo", options.overwrite) as folder:
        print(f"Simulating unit-variance signals, sigma = {options.sigma:g}, weights {listed}")
        with Monitor(truth=truth, progress=True) as monitor:
            pipeline = SignalPipeline(settings, monitor)
            result, interrupted = best_so_far(lambda: pipeline.run(Source(data)))
        _finish_fit(result, pipeline, folder, {"interrupted": interrupted}, [], [])
    leave(folder, interrupted)


@whatever_the_default
def fit(options: Namespace) -> None:
    settings, device = fit_options(options), input_device(options)
    with joined() as job, job.claim(options) as folder:
        files, truth = input_files(options), _read_truth(options.truth, options.channel_axis)
        stored = stored_signal_sums(files)
        if stored is not None and options.assign:
            raise ValueError("--assign needs the observations, not only their moments; give those.")
        data: Source | Sums
        if stored is None:
            data = Source(
                files, sharded=job.sharded, device=device, channel_axis=files.channel_axis
            )
        else:
            data = stored.to(home_of(device))
        job.wait()
        with Monitor(options.log_dir if job.leads else None, truth, progress=job.leads) as monitor:
            pipeline = SignalPipeline(settings, monitor)
            result, interrupted = best_so_far(lambda: pipeline.run(data))
        source = data if isinstance(data, Source) else None
        facts, lines = describe_input(files, source)
        if folder is None:
            return
        facts["interrupted"] = interrupted
        _finish_fit(result, pipeline, folder, facts, options.format, lines)
        if options.assign and not interrupted:
            again = Source(files, device=device, channel_axis=files.channel_axis)
            writer = assignment_writer(again, result)
            folder.add({"assignments.csv": writer})
        leave(folder, interrupted)


def report(options: Namespace) -> None:
    from ..sweep import write_report

    print(write_report(options.folder))


def fit_options(options: Namespace) -> FitOptions:
    given = {f.name: getattr(options, f.name) for f in fields(FitOptions) if f.name in options}
    if "model" in given:
        given["model"] = check_model(given["model"])
    return FitOptions(**given).checked()


def _read_truth(path: str | None, channel_axis: int | None) -> Tensor | None:
    """With channels it lies as the observations do."""
    if path is None:
        return None
    if channel_axis is not None:
        batches = Source(path, channel_axis=channel_axis).batches()
        return check_signals(torch.cat([batch.values for batch in batches]), "truth")
    # Clean signals need not look alike, so an array of them is not judged as observations are.
    is_array = format_suffix(Path(path)) in ARRAY_FORMATS and not path.endswith(".parquet")
    as_it_is: dict[str, Any] = {"header": False, "columns": "all"} if is_array else {}
    files = ObservationFiles(
        path, layout="columns" if path.endswith(".mat") else "rows", **as_it_is
    )
    return check_signals(torch.cat(list(files)), "truth")


def best_so_far(work: Callable[[], _Result]) -> tuple[_Result, bool]:
    try:
        return work(), False
    except FitInterrupted as interruption:
        return interruption.result, True


def _finish_fit(
    result: FitResult,
    pipeline: SignalPipeline,
    folder: Folder,
    facts: dict[str, Any],
    formats: list[str],
    about_input: list[str],
) -> None:
    truth, remarks = pipeline.monitor.truth, []
    if truth is not None and (
        len(truth) > len(result.signals) or truth.shape[1:] != result.signals.shape[1:]
    ):
        remarks = [
            "The truth has more signals than the fit, or another length, so there is no error."
        ]
        truth = None
    if truth is not None:
        facts["relative_error"] = relative_error(truth, result.signals)
        remarks = [f"True relative error: {facts['relative_error']:.2g}."]
    folder.write(signal_writers(result, facts, formats), facts["interrupted"])
    print(*about_input, summary_text(result), *remarks, sep="\n")
    folder.add_figure("signals.png", lambda: fit_figure(result, truth, pipeline.sample))


def leave(folder: Folder, interrupted: bool) -> None:
    print(f"Wrote {'the best result so far to ' if interrupted else ''}{folder.path}/")
    if interrupted:
        raise KeyboardInterrupt
