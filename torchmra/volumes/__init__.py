"""3-D volumes under rotation and projection: their layers, EM, and the fit of their moments."""

from ._assign import VolumeAssignment, assign_volumes
from ._fit import VolumePipeline, fit_volumes, volume_figure
from ._fourier import ball, resized
from ._loss import VolumeMomentLoss
from ._metrics import align_volumes
from ._model import HeteroVolumeModel
from ._reconstruct import LEAST_SIDE
from ._result import VolumeResult
from ._rotations import euler_angles
from ._simulate import simulate_particles

__all__ = [
    "LEAST_SIDE",
    "HeteroVolumeModel",
    "VolumeAssignment",
    "VolumeMomentLoss",
    "VolumePipeline",
    "VolumeResult",
    "align_volumes",
    "assign_volumes",
    "ball",
    "euler_angles",
    "fit_volumes",
    "resized",
    "simulate_particles",
    "volume_figure",
]
