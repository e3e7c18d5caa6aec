"""What the commands for particles share: their input, their folder and their checkpoints."""

from argparse import Namespace
from dataclasses import dataclass, replace
from pathlib import Path

from .._util.checks import check_number
from .._util.devices import home_of
from .._util.storage import refuse_existing, result_files
from ..images import Checkpoints, stored_image_sums
from ..images.class2d import Lengths
from ..io import FileSet, Source
from ..io.formats import is_own_star
from ..moments import Sums
from ..optim import FitOptions
from ._commands import fit_options
from ._job import Job, input_device, input_files
from ._output import PARTICLES, Folder


@dataclass(frozen=True, eq=False)
class ParticleRun:
    files: FileSet
    folder: Folder | None
    """Only the leading rank has one."""
    data: Source | Sums
    settings: FitOptions
    checkpoints: Checkpoints

    @property
    def source(self) -> Source | None:
        return self.data if isinstance(self.data, Source) else None

    @classmethod
    def begin(cls, options: Namespace, lengths: Lengths, job: Job) -> "ParticleRun":
        settings, device = fit_options(options), input_device(options)
        seconds = check_number(options.checkpoint_seconds, "--checkpoint-seconds")
        files = input_files(options)
        folder = _folder(options, files.paths) if job.leads else None
        if (stored := stored_image_sums(files)) is not None:
            return cls(files, folder, stored.to(home_of(device)), settings, Checkpoints())
        source = Source(files, 2, sharded=job.sharded, device=device)
        if folder is not None:
            _protect(source.readers[0].parts, folder, options.command)
        place = source.gather(None if folder is None else folder.path)[0]
        assert place is not None
        # The checkpoints of images were released without a prefix.
        prefix = "" if options.command == "images" else f"{options.command}_"
        checkpoints = Checkpoints.kept_in(place, source, seconds, prefix)
        if options.seed is None:
            seeds = source.decide(lambda: (checkpoints.seed(), settings.seed))
            settings = replace(settings, seed=next(s for s in seeds if s is not None))
        checkpoints = checkpoints.only_of(settings, lengths)
        if (news := checkpoints.news()) is not None:
            job.say(news)
        return cls(files, folder, source, settings, checkpoints)


def _folder(options: Namespace, inputs: list[Path]) -> Folder:
    folder = Folder(options.out, options.command, options.overwrite)
    _protect(inputs, folder, options.command)
    star = folder.path / PARTICLES
    if not is_own_star(star):
        refuse_existing(star, "another --out, since it is no result of torchmra's")
    elif not options.overwrite:
        refuse_existing(star, "--overwrite")
    return folder


def _protect(inputs: list[Path], folder: Folder, command: str) -> None:
    outputs = {
        (folder.path / name).resolve() for name in (*result_files(folder.path, command), PARTICLES)
    }
    for path in inputs:
        if path.resolve() in outputs:
            raise ValueError(
                f"The result would replace its own input, {path}; choose another --out."
            )
