"""``torchmra images``: class averages, and the STAR file that says where each particle went."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np

from .._util.devices import whatever_the_default
from .._util.storage import Writer
from ..images import ImagePipeline, ImageResult, ImageSettings, image_figure
from ..images.class2d import Lengths
from ..io.formats import Block, star_writer, words
from ._particles import ParticleOutputs, ParticlePoses, RelionFiles, fit_particles, numbered

_CLASSES = "classes.mrcs"
# RELION finds the particles of NAME_model.star only as NAME_data.star.
_MODEL, _DATA = "classes_model.star", "classes_data.star"
# The resolution that stands for none, in ångström.
_UNRESOLVED = 999.0


@whatever_the_default
def images(options: Namespace) -> None:
    lengths = Lengths(options.diameter, options.max_shift, options.resolution).checked()
    pipeline = partial(ImagePipeline, settings=options.settings or ImageSettings(), places_all=True)
    fit_particles(options, lengths, pipeline, _outputs)


def _outputs(result: ImageResult, pipeline: ImagePipeline) -> ParticleOutputs:
    def write_stack(path: Path) -> None:
        import mrcfile

        with mrcfile.new(path) as file:
            file.set_data(result.images.numpy(force=True).astype(np.float32))
            file.set_image_stack()
            file.voxel_size = result.pixel_size or 0.0

    def star_files(relion: RelionFiles) -> dict[str, Writer]:
        model = _model_writer(result, relion.name_of(_CLASSES))
        return {_MODEL: model} | relion.writers(_DATA)

    poses = None
    if pipeline.placed is not None:
        psi = (180 - pipeline.placed.angles.rad2deg().numpy()) % 360 - 180
        poses = ParticlePoses.of(pipeline.placed, {"rlnAnglePsi": psi})
    return ParticleOutputs(
        name="classes",
        shape=result.images.shape[1:],
        maps={_CLASSES: write_stack},
        poses=poses,
        star_files=star_files,
        figures={"classes.png": lambda: image_figure(result)},
    )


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
