"""The axes of a sweep."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from pumjax._core import checks
from pumjax._core.shapes import Shape
from pumjax.model.instrument import Instrument
from pumjax.model.laws.smoothness import Prior, Smooth, as_prior
from pumjax.model.optics.interface import Optics
from pumjax.simulate.masks import ERRORS, MASKS
from pumjax.solvers.method import Method
from pumjax.solvers.plan import Joint
from pumjax.solving import as_method

DEFAULTS: dict[str, Any] = {
    "method": "joint",
    "mask": "high",
    "errors": "even",
    "bound": "true",
    "prior": "none",
    "optics": "given",
    "instrument": "ideal",
    "update_mask": True,
    "delta": 0.0,
    "gamma": 1.0,
    "noise": 0.0,
    "dead": 0.0,
}
"""In the order of the work. The first `COMPILED` axes may compile a program for each value, and the others never."""
COMPILED = 7
_PRIORS = {"none": None, "smooth": Smooth()}


class Grid(NamedTuple):
    """The labels on every axis, and what those of some axes name."""

    axes: dict[str, list[Any]]
    methods: list[Method | Joint]
    masks: list[Any]
    priors: list[Prior | None]
    optics: list[Optics | None]
    instruments: list[Instrument | None]


def read_grid(grid: Mapping[str, Any], optics: Optics | None, shape: Shape) -> Grid:
    """Check a caller's grid, for objects of this shape. ``optics`` hold unless it has an axis of them."""
    if not isinstance(grid, Mapping):
        raise ValueError(f"grid is {grid!r}. Give a dict of axes, such as {{'delta': [0.1, 0.3]}}.")
    for name in grid:
        checks.choice("a grid axis", name, DEFAULTS)
    if (isinstance(mask := grid.get("mask"), np.ndarray | jax.Array) and mask.dtype.kind == "c") or callable(mask):
        grid = {**grid, "mask": {"own": mask}}
    for name in ("optics", "instrument"):
        if not isinstance(grid.get(name, {}), Mapping):
            raise ValueError(f"The grid's {name} need labels. Give a dict, such as {{0.1: first, 0.2: second}}.")
    axes = {name: _labels(name, grid.get(name, default)) for name, default in DEFAULTS.items()}
    for name, high in (("delta", 1), ("gamma", 1), ("noise", np.inf), ("dead", 1)):
        checks.between(f"the grid's {name}", axes[name], 0, high)
        axes[name] = [float(value) for value in axes[name]]
    for name, options in (("errors", ERRORS), ("update_mask", (True, False))):
        for value in axes[name]:
            checks.choice(f"the grid's {name}", value, options)
    if not all(isinstance(label, str) for label in axes["method"]):
        raise ValueError("The grid's methods need names. Give preset names, or a dict such as {'mine': DRER(...)}.")
    named = grid.get("method")
    methods = [as_method(named[label] if isinstance(named, Mapping) else label) for label in axes["method"]]
    for method in methods:
        checks.count("a method's steps", method.budget)
    for value in axes["bound"]:
        if isinstance(value, str):
            checks.choice("the grid's bound", value, ("true", "auto", "unknown"))
        else:
            checks.between("the grid's bound", value, 0, 1)

    def named_by(axis: str, ours: Mapping[str, Any]) -> list[Any]:
        """A dict of the caller's own takes the place of our names."""
        table = grid[axis] if isinstance(grid.get(axis), Mapping) else ours
        if table is ours:
            for label in axes[axis]:
                checks.choice(f"the grid's {axis}", label, ours)
        return [table[label] for label in axes[axis]]

    priors = [as_prior(prior, jax.dtypes.canonicalize_dtype(float), shape) for prior in named_by("prior", _PRIORS)]
    masks, instruments = named_by("mask", {kind: kind for kind in MASKS}), named_by("instrument", {"ideal": None})
    return Grid(axes, methods, masks, priors, named_by("optics", {"given": optics}), instruments)


def _labels(name: str, values: Any) -> list[Any]:
    table = np.array(list(values) if isinstance(values, Mapping | range) else values, dtype=object, ndmin=1)
    if table.ndim > 1 or not table.size:
        raise ValueError(f"The grid's {name} is empty or nested. Give a flat list with at least one value.")
    labels = [value.item() if hasattr(value, "item") else value for value in table]
    if any(label in labels[:index] for index, label in enumerate(labels)):
        raise ValueError(f"The grid's {name} repeats a value. List each once, and raise draws for more runs.")
    return labels
