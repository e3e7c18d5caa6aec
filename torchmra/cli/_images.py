"""``torchmra images``: class averages, and the STAR file that says where each particle went."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .._result import result_writer
from .._util.devices import whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import Writer
from ..images import ImagePipeline, ImageResult, image_figure
from ..images.class2d import Lengths, PlacedImages
from ..io.formats import Block, star_writer, words
from ._commands import best_so_far, leave
from ._job import describe_input, joined
from ._output import PARTICLES, summary_writer
from ._particles import ParticleRun
from ._relion import ParticlePoses, RelionFiles, numbered

_CLASSES, _COPY = "classes.mrcs", "classes_particles.mrcs"
# RELION finds the particles of NAME_model.star only as NAME_data.star.
_MODEL, _DATA = "classes_model.star", "classes_data.star"
# The resolution that stands for none, in ångström.
_UNRESOLVED = 999.0


@whatever_the_default
def images(options: Namespace) -> None:
    lengths = Lengths(options.diameter, options.max_shift, options.resolution).checked()
    with joined() as job:
        run = ParticleRun.begin(options, lengths, job)
        with Monitor(options.log_dir if job.leads else None, progress=job.leads) as monitor:
            pipeline = ImagePipeline(
                run.settings, monitor, lengths, run.checkpoints, places_all=True
            )
            result, interrupted = best_so_far(lambda: pipeline.run(run.data))
        facts, lines = describe_input(run.files, run.source)
        folder, side = run.folder, result.images.shape[1]
        if folder is not None:
            poses = None if pipeline.placed is None else _poses(pipeline.placed)
            relion = RelionFiles(folder.path, side, run.source, poses, options.copy, _COPY)
            folder.write(_image_writers(result, facts | {"interrupted": interrupted}))
            model = _model_writer(result, relion.name_of(_CLASSES))
            folder.add({_MODEL: model} | relion.writers(PARTICLES, _DATA))
            print(*lines, result, *relion.notes(), sep="\n")
        job.wait()
        if not interrupted:
            run.checkpoints.remove()
    if folder is not None:
        folder.add_figure("classes.png", lambda: image_figure(result))
        if relion.needs_copy:
            folder.add({_COPY: relion.write_copy})
        leave(folder, interrupted)


def _poses(placed: PlacedImages) -> ParticlePoses:
    numbers = ((placed.classes + 1) * ~placed.outliers).numpy()
    angles = {"rlnAnglePsi": (180 - placed.angles.rad2deg().numpy()) % 360 - 180}
    return ParticlePoses(
        placed.places.numpy(), numbers, angles, placed.shifts.numpy(), placed.probability.numpy()
    )


def _image_writers(result: ImageResult, facts: Mapping[str, Any]) -> dict[str, Writer]:
    def write_stack(path: Path) -> None:
        import mrcfile

        with mrcfile.new(path) as file:
            file.set_data(result.images.numpy(force=True).astype(np.float32))
            file.set_image_stack()
            file.voxel_size = result.pixel_size or 0.0

    return {
        "result.npz": result_writer(result, "images"),
        _CLASSES: write_stack,
        "summary.json": summary_writer(result, {"size": list(result.images.shape[1:]), **facts}),
    }


def _model_writer(result: ImageResult, stack: str) -> Writer:
    K, side, _ = result.images.shape
    general = {
        "rlnReferenceDimensionality": 2,
        "rlnDataDimensionality": 2,
        "rlnOriginalImageSize": side,
        "rlnPixelSize": result.pixel_size or 1.0,
        "rlnNrClasses": K,
    }
    classes = {
        "rlnReferenceImage": numbered(np.arange(K), stack),
        "rlnClassNumber": np.arange(1, K + 1),
        "rlnClassDistribution": words(result.weights.numpy(force=True), "%.6f"),
    }
    if result.resolutions is not None:
        lengths = np.fmin(result.resolutions.numpy(force=True), _UNRESOLVED)
        classes["rlnEstimatedResolution"] = words(lengths, "%.3f")
    pairs = [f"_{label} {value:.7g}".encode() for label, value in general.items()]
    blocks = {"model_general": Block(Path(_MODEL), "model_general", pairs)}
    return star_writer("classes", {**blocks, "model_classes": classes})
