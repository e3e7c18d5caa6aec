"""Expectation-maximisation over classes and shifts, and the assignments that it implies."""

from ._assign import Assignment, assign, assign_batches
from ._em import em, refine_result, run_em
from ._step import Survey

__all__ = ["Assignment", "Survey", "assign", "assign_batches", "em", "refine_result", "run_em"]
