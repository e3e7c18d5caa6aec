"""``torchmra volumes``: 3-D maps, and the STAR file with each particle's class and pose."""

from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from .._result import result_writer
from .._util.devices import whatever_the_default
from .._util.monitor import Monitor
from .._util.storage import Writer
from ..images.class2d import Lengths
from ..volumes import VolumePipeline, VolumeResult, euler_angles, volume_figure
from ..volumes.em import PlacedParticles
from ._commands import best_so_far, leave
from ._job import describe_input, joined
from ._output import PARTICLES, summary_writer
from ._particles import ParticleRun
from ._relion import ParticlePoses, RelionFiles

_COPY = "volumes_particles.mrcs"


@whatever_the_default
def volumes(options: Namespace) -> None:
    lengths = Lengths(options.diameter, options.max_shift).checked()
    with joined() as job:
        run = ParticleRun.begin(options, lengths, job)
        with Monitor(options.log_dir if job.leads else None, progress=job.leads) as monitor:
            pipeline = VolumePipeline(run.settings, monitor, lengths, run.checkpoints)
            result, interrupted = best_so_far(lambda: pipeline.run(run.data))
        facts, lines = describe_input(run.files, run.source)
        folder, side = run.folder, result.volumes.shape[1]
        if folder is not None:
            poses = None if pipeline.placed is None else _poses(pipeline.placed)
            relion = RelionFiles(folder.path, side, run.source, poses, options.copy, _COPY)
            folder.write(_volume_writers(result, facts | {"interrupted": interrupted}))
            folder.add(relion.writers(PARTICLES))
            print(*lines, result, *relion.notes(), sep="\n")
        job.wait()
        if not interrupted:
            run.checkpoints.remove()
    if folder is not None:
        folder.add_figure("volumes.png", lambda: volume_figure(result))
        if relion.needs_copy:
            folder.add({_COPY: relion.write_copy})
        leave(folder, interrupted)


def _poses(placed: PlacedParticles) -> ParticlePoses:
    numbers = ((placed.classes + 1) * ~placed.outliers).numpy()
    labels = "rlnAngleRot", "rlnAngleTilt", "rlnAnglePsi"
    angles = dict(zip(labels, euler_angles(placed.rotations).rad2deg().numpy().T, strict=True))
    return ParticlePoses(
        placed.places.numpy(), numbers, angles, placed.shifts.numpy(), placed.probability.numpy()
    )


def _volume_writers(result: VolumeResult, facts: Mapping[str, Any]) -> dict[str, Writer]:
    def map_writer(volume: Tensor) -> Writer:
        def write(path: Path) -> None:
            import mrcfile

            with mrcfile.new(path, volume.numpy(force=True).astype(np.float32)) as file:
                file.voxel_size = result.pixel_size or 0.0

        return write

    maps = {f"volume_{k}.mrc": volume for k, volume in enumerate(result.volumes, 1)}
    for half, volumes in enumerate([] if result.half_maps is None else result.half_maps, 1):
        maps |= {f"volume_{k}_half{half}.mrc": volume for k, volume in enumerate(volumes, 1)}
    return {
        "result.npz": result_writer(result, "volumes"),
        **{name: map_writer(volume) for name, volume in maps.items()},
        "summary.json": summary_writer(result, {"size": list(result.volumes.shape[1:]), **facts}),
    }
