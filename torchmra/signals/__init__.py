"""Signals under cyclic shifts: their space, nuisances, E-step, simulation, errors and figures."""

from ._action import run_action
from ._assign import Assignment, assign, assign_batches, distances
from ._bound import cramer_rao_bound
from ._check import FitCheck, check_fit
from ._em import em, run_em
from ._fit import SignalPipeline, fit
from ._fit_figure import fit_figure
from ._layer import MixedMoments
from ._log_likelihood import log_likelihood
from ._loss import MomentLoss
from ._metrics import align, relative_error, tv_distance
from ._model import HeteroMRAModel
from ._moments import Moments, compute_moments, stored_signal_sums, stored_space
from ._result import FitResult, reordered
from ._simulate import SyntheticDataset, simulate
from ._space import SignalPictures, max_identifiable, space_of

__all__ = [
    "Assignment",
    "FitCheck",
    "FitResult",
    "HeteroMRAModel",
    "MixedMoments",
    "MomentLoss",
    "Moments",
    "SignalPictures",
    "SignalPipeline",
    "SyntheticDataset",
    "align",
    "assign",
    "assign_batches",
    "check_fit",
    "compute_moments",
    "cramer_rao_bound",
    "distances",
    "em",
    "fit",
    "fit_figure",
    "log_likelihood",
    "max_identifiable",
    "relative_error",
    "reordered",
    "run_action",
    "run_em",
    "simulate",
    "space_of",
    "stored_signal_sums",
    "stored_space",
    "tv_distance",
]
