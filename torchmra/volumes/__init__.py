"""3-D volumes under rotation and projection: their layers, EM, and the fit of their moments."""

from ._fit import (
    VolumeAssignment,
    VolumePipeline,
    assign_volumes,
    fit_volumes,
    variance_figure,
    volume_figure,
)
from ._fourier import ball, resized
from ._given import ANGLES, Guidance
from ._layers import HeteroVolumeModel, VolumeMomentLoss, project
from ._metrics import align_volumes
from ._reconstruct import LEAST_SIDE
from ._result import VolumeResult
from ._rotations import euler_angles
from ._settings import (
    AbInitioSettings,
    AlignmentSettings,
    AnisotropySettings,
    EMStage,
    VarianceSettings,
    VolumeMomentFitSettings,
    VolumeRefinementSettings,
    VolumeSettings,
    VolumeStartSettings,
)
from ._simulate import simulate_particles

__all__ = [
    "ANGLES",
    "LEAST_SIDE",
    "AbInitioSettings",
    "AlignmentSettings",
    "AnisotropySettings",
    "EMStage",
    "Guidance",
    "HeteroVolumeModel",
    "VarianceSettings",
    "VolumeAssignment",
    "VolumeMomentFitSettings",
    "VolumeMomentLoss",
    "VolumePipeline",
    "VolumeRefinementSettings",
    "VolumeResult",
    "VolumeSettings",
    "VolumeStartSettings",
    "align_volumes",
    "assign_volumes",
    "ball",
    "euler_angles",
    "fit_volumes",
    "project",
    "resized",
    "simulate_particles",
    "variance_figure",
    "volume_figure",
]
