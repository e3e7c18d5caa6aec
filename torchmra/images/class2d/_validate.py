"""The tests of a finished search that need its sample."""

from typing import NamedTuple

from ...selection import Check, Effect, check
from ._classes import Classes
from ._effort import effort
from ._halves import Halves, align_apart
from ._mixture import ImageMixture
from ._search import Search


class Validation(NamedTuple):
    halves: Halves | None
    """``None`` if the images hold no signal."""
    checks: list[Check]


def validate(search: Search, classes: Classes) -> Validation | None:
    """On all ranks; ``None`` if time runs out."""
    trainer, fit = search.trainer, ImageMixture(search.trainer, classes)
    members, labels, unaligned = fit.members(trainer.rows)
    halves = align_apart(fit, members, labels) if len(members) > 1 else None
    is_signal = halves is not None and halves.has_signal
    share = float(unaligned.sum()) / max(len(members), 1)
    checks = [
        Check("not_converged", not search.converged, 0),
        check("faint", Effect(effort(classes))),
        check("unaligned", Effect(share), share),
    ]
    if is_signal and not any(check.failed for check in checks):
        checks.append(Check("several_views", search.more_classes_pay(fit, members, labels), 0))
    return None if trainer.is_late() else Validation(halves if is_signal else None, checks)
