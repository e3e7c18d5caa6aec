"""3-D volumes under rotation and projection: their layers, EM, and the fit of their moments."""

from ._assign import VolumeAssignment, assign_volumes
from ._fit import VolumePipeline, fit_volumes
from ._result import VolumeResult, volume_figure
from ._rotations import euler_angles
from .em import Placed
