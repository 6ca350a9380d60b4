"""Pictures of results."""

from collections.abc import Mapping
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pumjax.problem import Problem, stack_mask
from pumjax.solvers.result import Result


def plot_result(problem: Problem, result: Result | Mapping[str, Result]) -> Figure:
    """Draw the object's modulus and phase, the mask's correction and the residual curve, and return the figure.

    A dict of results gives one labelled row each. Volumes show their middle slice, and stacks their least-known mask.
    """
    results = result if isinstance(result, Mapping) else {"": result}
    figure, rows = plt.subplots(len(results), 4, figsize=(13, 3.1 * len(results)), layout="constrained", squeeze=False)
    delta = np.asarray(problem.delta).reshape(len(problem.delta), -1).max(axis=1)
    pattern, bound = int(delta.argmax()), np.pi * (delta.max() or 1)
    for axes, (label, one) in zip(rows, jax.device_get(list(results.items())), strict=True):
        if one.object.shape != problem.object_shape:
            raise ValueError(
                f"result has shape {one.object.shape}, not {problem.object_shape}. Pass one result of this problem."
            )
        f = one.object
        turn = np.asarray(stack_mask(problem, one.mask))[pattern] * np.conj(problem.mask)[pattern]
        dark = np.abs(f) <= 0.01 * np.abs(f).max()  # Phases mean nothing where no light passes.
        _show(axes[0], np.abs(f), "modulus", cmap="gray", vmin=0)
        _show(
            axes[1],
            np.ma.array(np.angle(f), mask=dark),
            "phase (rad)",
            cmap="twilight_shifted",
            vmin=-np.pi,
            vmax=np.pi,
        )
        _show(
            axes[2],
            np.ma.array(np.angle(turn), mask=dark),
            "mask correction (rad)",
            cmap="coolwarm",
            vmin=-bound,
            vmax=bound,
        )
        steps = int(one.iterations)
        axes[3].semilogy(np.arange(1, steps + 1), one.history[:steps])
        axes[3].set(title=f"residual: {one.residual:.2g}", xlabel="step")
        axes[0].set_ylabel(str(label), fontsize="large")
    for axis in rows[1:, 3]:
        axis.sharey(rows[0, 3])
        axis.autoscale()
    return figure


def _show(axis: Axes, values: np.ndarray, title: str, **style: Any) -> None:
    image = axis.imshow(values[len(values) // 2] if values.ndim == 3 else values, interpolation="nearest", **style)
    axis.set(title=title, xticks=[], yticks=[])
    plt.colorbar(image, ax=axis, shrink=0.85)
