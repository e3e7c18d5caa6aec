"""Hydra sweeps over (L, K) and sigma, and their reports. Only the command line imports this."""

from ._app import sweep
from ._report import write_report

__all__ = ["sweep", "write_report"]
