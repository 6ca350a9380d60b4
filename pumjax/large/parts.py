"""What runs in parts share: the figures of all parts together, and going on from an unfinished result."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from pumjax._core.arrays import on_host
from pumjax.evidence.result import Result
from pumjax.model.couplings.coupling import Estimate
from pumjax.problem.record import Problem
from pumjax.solvers.watch import Watch

Solver = Callable[[Problem, Estimate | None, Watch], Result]
"""Fits a problem, from a start or afresh."""


def unfinished(start: Any, judge: bool) -> Result | None:
    """Return a caller's start if a run can go on from where it ended. Its finished parts must be judged alike."""
    if not isinstance(start, Result) or start.reached is None or start.reached.get("judged", judge) != judge:
        return None
    return on_host(start)


def parts_done(earlier: Result | None) -> int | None:
    """Return how many frames or tiles an unfinished run has finished, if it had come to them."""
    return None if earlier is None or "parts" not in (reached := earlier.reached or {}) else int(reached["parts"])


def mark(count: int, judged: bool, figures: dict[str, Any]) -> dict[str, Any]:
    """Return `Result.reached` after so many parts. The ``figures`` are the fields that those give together."""
    return {"parts": np.int32(count), "judged": np.bool_(judged)} | {k: x for k, x in figures.items() if x is not None}


def of_finished_parts(earlier: Result) -> Result:
    """Return an unfinished result with the figures of its `mark`."""
    fields = {name: x for name, x in (earlier.reached or {}).items() if name in vars(earlier)}
    return dataclasses.replace(earlier, reached=None, **fields)
