"""Any action that is given by its orbit: plain moments, their cost, the likelihood and a fit."""

from ._action import (
    Action,
    Atoms,
    check_last_axis,
    check_signals_of,
    orbit_shape,
    restored_action,
    stored_action,
    working_copy,
)
from ._layers import Frame, PlainLoss, PlainStream
from ._likelihood import log_joint, posteriors
from ._moments import (
    Central,
    MomentPlan,
    PlainMoments,
    central_of,
    measure,
    read,
    refuse_with_action,
    refuse_without_action,
    rows_of,
)
from ._run import ActionSettings
from ._search import ActionSearch
from ._symmetry import Symmetry
from ._verdict import ActionFit, centred, least_error, most_classes

__all__ = [
    "Action",
    "ActionFit",
    "ActionSearch",
    "ActionSettings",
    "Atoms",
    "Central",
    "Frame",
    "MomentPlan",
    "PlainLoss",
    "PlainMoments",
    "PlainStream",
    "Symmetry",
    "central_of",
    "centred",
    "check_last_axis",
    "check_signals_of",
    "least_error",
    "log_joint",
    "measure",
    "most_classes",
    "orbit_shape",
    "posteriors",
    "read",
    "refuse_with_action",
    "refuse_without_action",
    "restored_action",
    "rows_of",
    "stored_action",
    "working_copy",
]
