"""``torchmra images``: class averages, and the STAR file that says where each particle went."""

from argparse import Namespace
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._checks import check_number
from .._devices import home_of, whatever_the_default
from .._storage import Writer, refuse_existing
from ..data import FileSet, Source
from ..formats import ParticleTable, is_own_star, quoted, star_writer, words
from ..images import (
    Checkpoints,
    ImagePipeline,
    ImageResult,
    Lengths,
    Placed,
    image_figure,
    stored_image_sums,
)
from ..moments import Sums
from ..monitor import Monitor
from ..plots import png_writer
from ..solve import result_writer
from ._commands import best_so_far, fit_options, leave
from ._job import input_device, input_files, joined, report_input
from ._output import PARTICLES, Folder, summary_writer


@whatever_the_default
def images(options: Namespace) -> None:
    settings, device = fit_options(options), input_device(options)
    lengths = Lengths(options.diameter, options.max_shift, options.resolution).checked()
    seconds = check_number(options.checkpoint_seconds, "--checkpoint-seconds")
    with joined() as job:
        files = input_files(options)
        folder = _folder(options, files) if job.leads else None
        stored = stored_image_sums(files)
        data: Source | Sums
        if stored is None:
            data = Source(files, 2, sharded=job.sharded, device=device)
        else:
            data = stored.to(home_of(device))
        source = data if isinstance(data, Source) else None
        checkpoints = Checkpoints()
        if source is not None:
            place = source.gather(None if folder is None else folder.path)[0]
            assert place is not None
            checkpoints = Checkpoints.kept_in(place, source, seconds)
            if options.seed is None:
                seeds = source.decide(lambda: (checkpoints.seed(), settings.seed))
                settings = replace(settings, seed=next(s for s in seeds if s is not None))
            checkpoints = checkpoints.only_of(settings, lengths)
            if (news := checkpoints.news()) is not None:
                job.say(news)
        with Monitor(options.log_dir if job.leads else None, progress=job.leads) as monitor:
            pipeline = ImagePipeline(settings, monitor, lengths, checkpoints, places_all=True)
            result, interrupted = best_so_far(lambda: pipeline.run(data))
        facts = report_input(job, files, source) | {"interrupted": interrupted}
        if folder is not None:
            print(result)
            writers = _image_writers(result, facts)
            if source is not None and pipeline.placed is not None:
                writers[PARTICLES] = _particles_writer(source, result, pipeline.placed)
            folder.write(writers)
        job.wait()
        if not interrupted:
            checkpoints.remove()
    if folder is not None:
        leave(folder, interrupted)


def _folder(options: Namespace, files: FileSet) -> Folder:
    folder = Folder(options.out, "images", options.overwrite)
    star = folder.path / PARTICLES
    if any(path.resolve() == star.resolve() for path in files.paths):
        raise ValueError(f"The result would replace its own input, {star}; choose another --out.")
    if not is_own_star(star):
        refuse_existing(star, "another --out, since it is no result of torchmra's")
    elif not options.overwrite:
        refuse_existing(star, "--overwrite")
    return folder


def _image_writers(result: ImageResult, facts: Mapping[str, Any]) -> dict[str, Writer]:
    def write_stack(path: Path) -> None:
        import mrcfile

        with mrcfile.new(path) as file:
            file.set_data(result.images.numpy(force=True).astype(np.float32))
            file.set_image_stack()
            file.voxel_size = result.pixel_size or 0.0

    return {
        "result.npz": result_writer(result, "images"),
        "classes.mrcs": write_stack,
        "summary.json": summary_writer(result, {"size": list(result.images.shape[1:]), **facts}),
        "classes.png": png_writer(image_figure(result)),
    }


def _particles_writer(source: Source, result: ImageResult, placed: Placed) -> Writer:
    """RELION moves a particle by its origin, and then turns it by psi, to lie as its class does."""
    pixel_size = result.pixel_size or 1.0
    table = source.readers[0].table or _table_of_stacks(source)
    table = table.with_optics(pixel_size, result.images.shape[1])
    columns = {label: own[placed.places.numpy()] for label, own in table.particles.items()}
    x, y = -placed.shifts.numpy().T
    psi = (180 - placed.angles.rad2deg().numpy()) % 360 - 180
    columns |= {
        "rlnClassNumber": words(((placed.classes + 1) * ~placed.outliers).numpy(), "%d"),
        "rlnAnglePsi": words(psi, "%.3f"),
        "rlnOriginXAngst": words(x * pixel_size, "%.3f"),
        "rlnOriginYAngst": words(y * pixel_size, "%.3f"),
        "rlnMaxValueProbDistribution": words(placed.probability.numpy(), "%.4f"),
    }
    if "rlnOriginX" in columns:
        columns |= {"rlnOriginX": words(x, "%.3f"), "rlnOriginY": words(y, "%.3f")}
    return star_writer(replace(table, particles=columns))


def _table_of_stacks(source: Source) -> ParticleTable:
    names = [
        quoted(b"%06d@%s" % (row + 1, bytes(reader.path)))
        for reader in source.readers
        for row in range(reader.count)
    ]
    return ParticleTable(Path(PARTICLES), {"rlnImageName": np.array(names, "S")})
