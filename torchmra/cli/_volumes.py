"""``torchmra volumes``: 3-D maps, and the STAR file with each particle's class and pose."""

from argparse import Namespace
from functools import partial
from pathlib import Path

import numpy as np
from torch import Tensor

from .._util.devices import whatever_the_default
from ..images.class2d import Lengths
from ..volumes import VolumePipeline, VolumeResult, VolumeSettings, euler_angles, volume_figure
from ._output import PARTICLES
from ._particles import ParticleOutputs, ParticlePoses, fit_particles

_ANGLES = "rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"


@whatever_the_default
def volumes(options: Namespace) -> None:
    lengths = Lengths(options.diameter, options.max_shift).checked()
    pipeline = partial(VolumePipeline, settings=options.settings or VolumeSettings())
    fit_particles(options, lengths, pipeline, _outputs)


def _outputs(result: VolumeResult, pipeline: VolumePipeline) -> ParticleOutputs:
    def write_map(volume: Tensor, path: Path) -> None:
        import mrcfile

        with mrcfile.new(path, volume.numpy(force=True).astype(np.float32)) as file:
            file.voxel_size = result.pixel_size or 0.0

    maps = {f"volume_{k}.mrc": volume for k, volume in enumerate(result.volumes, 1)}
    for half, volumes in enumerate([] if result.half_maps is None else result.half_maps, 1):
        maps |= {f"volume_{k}_half{half}.mrc": volume for k, volume in enumerate(volumes, 1)}
    poses = None
    if pipeline.placed is not None:
        degrees = euler_angles(pipeline.placed.rotations).rad2deg().numpy()
        poses = ParticlePoses.of(pipeline.placed, dict(zip(_ANGLES, degrees.T, strict=True)))
    return ParticleOutputs(
        name="volumes",
        shape=result.volumes.shape[1:],
        maps={name: partial(write_map, volume) for name, volume in maps.items()},
        poses=poses,
        star_files=lambda relion: relion.writers(PARTICLES),
        figure=lambda: volume_figure(result),
    )
