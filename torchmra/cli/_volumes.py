"""``torchmra volumes``: 3-D maps, and the STAR file with each particle's class and pose."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

from .._util.devices import whatever_the_default
from ..images.class2d import Lengths
from ..volumes import (
    ANGLES,
    Guidance,
    VolumePipeline,
    VolumeResult,
    VolumeSettings,
    euler_angles,
    variance_figure,
    volume_figure,
)
from ._particles import COORDINATE, ParticleOutputs, ParticlePoses, fit_particles


@whatever_the_default
def volumes(options: Namespace) -> None:
    lengths = Lengths(options.diameter, options.max_shift).checked()
    guidance = Guidance(options.symmetry, options.reference, options.mask, options.keep_poses)
    pipeline = partial(
        VolumePipeline, settings=options.settings or VolumeSettings(), guidance=guidance
    )
    fit_particles(options, lengths, pipeline, _outputs, guidance.digest(), guidance.paths())


def _outputs(result: VolumeResult, pipeline: VolumePipeline) -> ParticleOutputs:
    def write_map(volume: Tensor, path: Path) -> None:
        import mrcfile

        with mrcfile.new(path, volume.numpy(force=True).astype(np.float32)) as file:
            file.voxel_size = result.pixel_size or 0.0

    maps = {f"volume_{k}.mrc": volume for k, volume in enumerate(result.volumes, 1)}
    for half, volumes in enumerate([] if result.half_maps is None else result.half_maps, 1):
        maps |= {f"volume_{k}_half{half}.mrc": volume for k, volume in enumerate(volumes, 1)}
    if result.principal_volumes is not None and result.variance_map is not None:
        maps |= {f"volume_pc{c}.mrc": own for c, own in enumerate(result.principal_volumes, 1)}
        maps["volume_variance.mrc"] = result.variance_map
    poses, placed, figures = None, pipeline.placed, {"volumes.png": partial(volume_figure, result)}
    if placed is not None:
        degrees = euler_angles(placed.rotations).rad2deg().numpy()
        columns = dict(zip(ANGLES, degrees.T, strict=True))
        columns["rlnRandomSubset"] = placed.halves.numpy() + 1
        if placed.coordinates is not None:
            numbered = enumerate(placed.coordinates.numpy().T, 1)
            columns |= {f"{COORDINATE}{c}": column for c, column in numbered}
            figures["volumes_variance.png"] = partial(variance_figure, result, placed)
        poses = ParticlePoses.of(placed, columns)
    return ParticleOutputs(
        name="volumes",
        shape=result.volumes.shape[1:],
        maps={name: partial(write_map, volume) for name, volume in maps.items()},
        poses=poses,
        star_files=lambda relion: relion.writers(),
        figures=figures,
    )
