"""Heterogeneous multireference alignment in one pass over the data.

The names listed here and ``MRAClustering`` are the whole public interface; everything in the
other submodules is private. They are imported on first use, so that the command line can answer
``--help`` without torch.
"""

# A thread that outlives the main one could no longer import this.
import concurrent.futures.thread  # noqa: F401
from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING

from ._version import __version__

if TYPE_CHECKING:
    from . import actions, reference
    from ._estimator import MRAClustering as MRAClustering
    from ._fit_model import ModelResult, fit_model
    from ._result import FitInterrupted
    from ._util.align import Alignment
    from .images import (
        ImageAssignment,
        ImageInvariants,
        ImageMomentLoss,
        ImageMoments,
        ImageResult,
        Microscope,
        align_images,
        assign_images,
        compute_image_moments,
        fit_images,
        image_error,
        simulate_images,
    )
    from .io import CTF, ObservationFiles, ObservationItems
    from .optim import RiemannianLBFGS
    from .orbits import Action, PlainMoments
    from .signals import (
        Assignment,
        FitCheck,
        FitResult,
        HeteroMRAModel,
        MixedMoments,
        MomentLoss,
        Moments,
        SyntheticDataset,
        align,
        assign,
        check_fit,
        compute_moments,
        cramer_rao_bound,
        em,
        fit,
        log_likelihood,
        max_identifiable,
        relative_error,
        simulate,
        tv_distance,
    )
    from .volumes import (
        HeteroVolumeModel,
        VolumeAssignment,
        VolumeMomentLoss,
        VolumeResult,
        align_volumes,
        assign_volumes,
        fit_volumes,
        project,
        simulate_particles,
    )

__all__ = [
    "CTF",
    "Action",
    "Alignment",
    "Assignment",
    "FitCheck",
    "FitInterrupted",
    "FitResult",
    "HeteroMRAModel",
    "HeteroVolumeModel",
    "ImageAssignment",
    "ImageInvariants",
    "ImageMomentLoss",
    "ImageMoments",
    "ImageResult",
    "Microscope",
    "MixedMoments",
    "ModelResult",
    "MomentLoss",
    "Moments",
    "ObservationFiles",
    "ObservationItems",
    "PlainMoments",
    "RiemannianLBFGS",
    "SyntheticDataset",
    "VolumeAssignment",
    "VolumeMomentLoss",
    "VolumeResult",
    "__version__",
    "actions",
    "align",
    "align_images",
    "align_volumes",
    "assign",
    "assign_images",
    "assign_volumes",
    "check_fit",
    "compute_image_moments",
    "compute_moments",
    "cramer_rao_bound",
    "em",
    "fit",
    "fit_images",
    "fit_model",
    "fit_volumes",
    "image_error",
    "log_likelihood",
    "max_identifiable",
    "project",
    "reference",
    "relative_error",
    "simulate",
    "simulate_images",
    "simulate_particles",
    "tv_distance",
]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name in ("actions", "reference"):
            return import_module(f".{name}", __name__)
        # It needs scikit-learn, so ``from torchmra import *`` leaves it out.
        if name == "MRAClustering":
            return import_module("._estimator", __name__).MRAClustering
        parts = (
            "._util.align",
            ".io",
            "._result",
            "._fit_model",
            ".optim",
            ".orbits",
            ".signals",
            ".images",
            ".volumes",
        )
        for part in parts if name in __all__ else ():
            if hasattr(module := import_module(part, __name__), name):
                return globals().setdefault(name, getattr(module, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted([*__all__, *["MRAClustering"] * bool(find_spec("sklearn"))])
