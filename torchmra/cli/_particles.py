"""The command behind ``images`` and ``volumes``, and the files that hand its poses to RELION."""

from argparse import Namespace
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from .._result import result_writer
from .._util.checks import Array, check_number
from .._util.devices import home_of
from .._util.monitor import Monitor
from .._util.storage import Writer, refuse_existing, result_files
from ..images import Checkpoints, ParticlePipeline, stored_image_sums
from ..images.class2d import Lengths, PlacedImages, Survey, half_of
from ..io import FileSet, Source
from ..io.formats import (
    KEPT,
    PLACEHOLDERS,
    ParticleTable,
    for_relion,
    is_own_star,
    listed,
    particles_writer,
    quoted,
    relion_name,
    relion_opens,
    text,
    words,
)
from ..moments import Sums
from ..optim import FitOptions
from ._commands import best_so_far, fit_options, leave
from ._folder import ASIDE, PARTICLES, Folder
from ._job import Job, describe_input, input_device, input_files, joined
from ._output import summary_writer

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ..volumes.em import PlacedParticles

COORDINATE, _HALF = "torchmraCoordinate", "rlnRandomSubset"
# RELION's figures for the poses that a table had. They would pass for those of the new ones.
_OF_OLD_POSES = "rlnLogLikeliContribution", "rlnNrOfSignificantSamples"
_Pipeline = TypeVar("_Pipeline", bound=ParticlePipeline[Any])


class ParticleOutputs(NamedTuple):
    """What images and volumes write differently."""

    name: str
    """Of any copy of the particles."""
    shape: tuple[int, ...]
    """Of one class or volume."""
    maps: dict[str, Writer]
    poses: "ParticlePoses | None"
    star_files: Callable[["RelionFiles"], dict[str, Writer]]
    figures: Mapping[str, Callable[[], "Figure"]]


def fit_particles(
    options: Namespace,
    lengths: Lengths,
    pipeline_of: Callable[[FitOptions, Monitor, Lengths, Checkpoints], _Pipeline],
    outputs_of: Callable[[Any, _Pipeline], ParticleOutputs],
    guidance: str = "",
    maps: Sequence[Path] = (),
) -> None:
    """``outputs_of`` takes the result, and the pipeline that gave it.

    ``guidance`` stands for any further flags that decide the result, and ``maps`` for their files.
    """
    with joined() as job, job.claim(options) as folder:
        run = _ParticleRun.begin(options, lengths, job, folder, guidance, maps)
        with Monitor(options.log_dir if job.leads else None, progress=job.leads) as monitor:
            pipeline = pipeline_of(run.options, monitor, lengths, run.checkpoints)
            result, interrupted = best_so_far(lambda: pipeline.run(run.data))
        facts, lines = describe_input(run.files, run.source)
        if folder is not None:
            outputs = outputs_of(result, pipeline)
            if outputs.poses is not None and pipeline.survey is not None:
                outputs = outputs._replace(poses=outputs.poses.with_survey(pipeline.survey))
            facts = {"size": list(outputs.shape), **facts, "interrupted": interrupted}
            stored, summary = result_writer(result, options.command), summary_writer(result, facts)
            files = {"result.npz": stored, **outputs.maps, "summary.json": summary}
            folder.write(files, interrupted)
            copy_name = f"{outputs.name}_particles.mrcs"
            relion = RelionFiles(
                folder.path, outputs.shape[0], run.source, outputs.poses, options.copy, copy_name
            )
            folder.add(outputs.star_files(relion))
            print(*lines, result, *relion.names(result.extreme), *relion.notes(), sep="\n")
            for name, figure in outputs.figures.items():
                folder.add_figure(name, figure)
            if relion.needs_copy:
                folder.add({copy_name: relion.write_copy})
        # Until the last file is written, a run that is repeated must be able to resume.
        if job.all(folder is None or folder.is_whole) and not interrupted:
            run.checkpoints.remove()
    if folder is not None:
        leave(folder, interrupted)


@dataclass(frozen=True, eq=False)
class _ParticleRun:
    files: FileSet
    data: Source | Sums
    options: FitOptions
    checkpoints: Checkpoints

    @property
    def source(self) -> Source | None:
        return self.data if isinstance(self.data, Source) else None

    @classmethod
    def begin(
        cls,
        options: Namespace,
        lengths: Lengths,
        job: Job,
        folder: Folder | None,
        guidance: str,
        maps: Sequence[Path],
    ) -> "_ParticleRun":
        of_fit, device = fit_options(options), input_device(options)
        seconds = check_number(options.checkpoint_seconds, "--checkpoint-seconds")
        files = input_files(options)
        if folder is not None:
            _protect([*files.paths, *maps], folder, options.command)
            _protect_tables(folder, options.overwrite)
        stored = stored_image_sums(files)
        if stored is not None:
            return cls(files, stored.to(home_of(device)), of_fit, Checkpoints())
        source = Source(files, 2, sharded=job.sharded, device=device)
        if folder is not None:
            _protect(source.readers[0].parts, folder, options.command)
        place = source.gather(None if folder is None else folder.path)[0]
        assert place is not None
        # The checkpoints of images were released without a prefix.
        prefix = "" if options.command == "images" else f"{options.command}_"
        checkpoints = Checkpoints.kept_in(place, source, seconds, prefix)
        if options.seed is None:
            # A run that resumes keeps its seed. All ranks take the leader's.
            saved, drawn = source.decide(lambda: (checkpoints.seed(), of_fit.seed))
            of_fit = replace(of_fit, seed=drawn if saved is None else saved)
        checkpoints = checkpoints.only_of(of_fit, lengths, guidance)
        news = checkpoints.news()
        if news is not None:
            job.say(news)
        return cls(files, source, of_fit, checkpoints)


def _protect_tables(folder: Folder, overwrite: bool) -> None:
    for star in folder.path / PARTICLES, folder.path / KEPT:
        if not is_own_star(star):
            refuse_existing(star, "another --out, since it is no result of torchmra's")
        elif not overwrite:
            refuse_existing(star, "--overwrite")


def _protect(inputs: list[Path], folder: Folder, command: str) -> None:
    outputs = {
        (place / name).resolve()
        for place in (folder.path, folder.path / ASIDE)
        for name in (*result_files(place, command), PARTICLES, KEPT)
    }
    for path in inputs:
        if path.resolve() in outputs:
            raise ValueError(
                f"The result would replace its own input, {path}; choose another --out."
            )


class ParticlePoses(NamedTuple):
    """For each image that was read, in the source's order."""

    places: Array
    numbers: Array
    """Of the classes, from 1; junk has 0."""
    columns: Mapping[str, Array]
    """By label: the angles in degrees, and for volumes the half and any coordinates."""
    shifts: Array
    probability: Array

    @classmethod
    def of(
        cls, placed: "PlacedImages | PlacedParticles", columns: Mapping[str, Array]
    ) -> "ParticlePoses":
        numbers = (placed.classes + 1) * ~placed.outliers
        shifts, probability = placed.shifts.numpy(), placed.probability.numpy()
        return cls(placed.places.numpy(), numbers.numpy(), columns, shifts, probability)

    def with_survey(self, survey: Survey) -> "ParticlePoses":
        """With the images that it screened out, in class 0, and with a table's halves."""
        extreme = survey.extreme.numpy()

        def padded(values: Array, value: int = 0) -> Array:
            return np.concatenate([values, np.full((len(extreme), *values.shape[1:]), value)])

        places = np.concatenate([self.places, extreme])
        columns = {label: padded(own, label == _HALF) for label, own in self.columns.items()}
        if survey.marks is not None:
            columns[_HALF] = half_of(survey.marks).numpy()[places] + 1
        rest = padded(self.shifts), padded(self.probability)
        return ParticlePoses(places, padded(self.numbers), columns, *rest).take(places.argsort())

    def take(self, index: Array) -> "ParticlePoses":
        columns = {label: values[index] for label, values in self.columns.items()}
        places, numbers = self.places[index], self.numbers[index]
        return ParticlePoses(places, numbers, columns, self.shifts[index], self.probability[index])


@dataclass(frozen=True, eq=False)
class RelionFiles:
    folder: Path
    side: int
    source: Source | None
    placed: ParticlePoses | None
    may_copy: bool
    copy_name: str

    def writers(self, *names: str) -> dict[str, Writer]:
        """Of the STAR files of all particles and of the kept ones. ``names`` are copies of all."""
        if self.source is None or self.placed is None:
            return {}
        rows, images = self.source.listings(self.placed.places)
        table = self._table.take(rows)
        if self.needs_copy:
            table = _of_copy(table, numbered(images, self.name_of(self.copy_name)))
        poses = self.placed.take(images)
        table, kept = for_relion(_with_poses(table, poses), self.side), poses.numbers > 0
        writers = dict.fromkeys([PARTICLES, *names], particles_writer(table))
        return writers | {KEPT: particles_writer(table.take(np.flatnonzero(kept)))}

    @property
    def needs_copy(self) -> bool:
        """Whether the particles' STAR file names a copy of their images."""
        return self.may_copy and not self._is_readable

    def names(self, extreme: Tensor | None) -> list[str]:
        """A line with the names that a table gives the images of extreme energy."""
        if extreme is None or self.source is None or self.source.table is None:
            return []
        names = self.source.table.column("rlnImageName")[extreme.tolist()]
        return [f"The images with extreme values are {listed(list(map(text, names)))}."]

    def notes(self) -> list[str]:
        if self.source is None or self.placed is None:
            return []
        lines = []
        missing = [label for label in PLACEHOLDERS if label not in self._table]
        if missing:
            lines.append(f"RELION needs {', '.join(missing)}, so {PARTICLES} has placeholders.")
        if not self._is_readable:
            remedy = (
                f"{PARTICLES} names a copy, {self.copy_name}"
                if self.may_copy
                else "none were copied"
            )
            lines.append(f"RELION cannot open the input's images; {remedy}.")
        if self.side % 2:
            lines.append(
                f"Warning: RELION makes wrong maps from a box of {self.side} pixels, which is odd. "
                "Extract the particles again in an even box before you hand them on."
            )
        if not self._project.samefile(Path.cwd()):
            lines.append(f"Run RELION in {self._project}, where the images' names start.")
        return lines

    def write_copy(self, path: Path) -> None:
        """Through a file and not a memory map, so that a full disk is an error and not a crash."""
        import mrcfile

        assert self.source is not None and self.placed is not None  # noqa: PT018
        shape = len(self.placed.places), self.side, self.side
        with mrcfile.new_mmap(path, shape, mrc_mode=2) as stack:
            stack.set_image_stack()
            stack.voxel_size = self.source.pixel_size or 0.0
            start = stack.header.nbytes
        with path.open("rb+") as file:
            file.seek(start)
            for batch in Source(self.source.files, 2).batches():
                file.write(batch.values.float().numpy().tobytes())

    @cached_property
    def _table(self) -> ParticleTable:
        assert self.source is not None
        return _input_table(self.source)

    @cached_property
    def _is_readable(self) -> bool:
        if self.source is None or self.placed is None:
            return True
        stacks = self.source.readers[0].stacks
        if stacks is None:
            return all(relion_opens(reader.path, reader.notes) for reader in self.source.readers)
        return all(map(relion_opens, stacks.files, (array.notes for array in stacks.arrays)))

    @property
    def _project(self) -> Path:
        """Where RELION has to run."""
        stacks = None if self.source is None else self.source.readers[0].stacks
        return Path.cwd() if stacks is None or self.needs_copy else stacks.project

    def name_of(self, output: str) -> str:
        is_here = self._project.samefile(Path.cwd())
        return relion_name(str((self.folder if is_here else self.folder.absolute()) / output))


def _input_table(source: Source) -> ParticleTable:
    """With the names under which RELION finds the images."""
    table, stacks = source.table, source.readers[0].stacks
    if table is None or stacks is None:
        return _table_of_stacks(source)
    names = []
    for word, stack in zip(table.column("rlnImageName").tolist(), stacks.of_row, strict=True):
        number, at, _ = text(word).partition("@")
        name = relion_name(stacks.names[stack], is_numbered=bool(at))
        names.append(quoted(f"{number}@{name}" if at else name))
    column = {"rlnImageName": np.array(names, "S")}
    if stacks.are_gathered:
        return table.with_columns(column)
    return replace(table, particles={**table.particles, **column})


def _table_of_stacks(source: Source) -> ParticleTable:
    names = [numbered(np.arange(r.count), relion_name(str(r.path))) for r in source.readers]
    table = ParticleTable(Path(PARTICLES), {"rlnImageName": np.concatenate(names)})
    if source.pixel_size is None:
        return table
    return table.with_optics({"rlnImagePixelSize": table.constant(source.pixel_size)})


def _of_copy(table: ParticleTable, names: Array) -> ParticleTable:
    """The copy holds the images as they were read, and so all in one contrast."""
    columns = {"rlnImageName": names}
    if table.inverted.any():
        columns["rlnCtfScalefactor"] = abs(table.numbers("rlnCtfScalefactor"))
    return table.with_columns(columns)


def _with_poses(table: ParticleTable, poses: ParticlePoses) -> ParticleTable:
    """RELION moves a particle by its origin, and then turns it, to lie as its class does."""
    x, y = -poses.shifts.T
    # Coordinates of an earlier run belong with its principal volumes.
    rows = {
        label: own for label, own in table.particles.items() if not label.startswith(COORDINATE)
    }
    table = replace(table, particles=rows).without(*_OF_OLD_POSES)
    sizes = table.numbers("rlnImagePixelSize", PLACEHOLDERS["rlnImagePixelSize"])
    columns = {
        "rlnClassNumber": words(poses.numbers, "%d"),
        **{
            label: words(values, "%d" if values.dtype.kind == "i" else "%.3f")
            for label, values in poses.columns.items()
        },
        "rlnOriginXAngst": words(x * sizes, "%.3f"),
        "rlnOriginYAngst": words(y * sizes, "%.3f"),
        "rlnMaxValueProbDistribution": words(poses.probability, "%.4f"),
    }
    if "rlnOriginX" in table:
        columns |= {"rlnOriginX": words(x, "%.3f"), "rlnOriginY": words(y, "%.3f")}
    return table.with_columns(columns)


def numbered(indices: Array, stack: str) -> Array:
    return np.array([quoted(f"{index + 1:06d}@{stack}") for index in indices.tolist()], "S")
