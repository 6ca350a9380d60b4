"""A grid of panels, and an image in one."""

import math
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec
from matplotlib.patheffects import withStroke

from pumjax._core.units import write_length
from pumjax.evidence.result import Result, Verdict

PANEL_INCHES = (3.7, 3.2)
# Room for labels within a panel. A layout engine would find it too, but takes longer than a small solve.
_LEFT, _RIGHT, _BELOW, _ABOVE, _TITLE = 0.7, 0.3, 0.5, 0.35, 0.35
_SHOWN_SIDE = 1024  # Pixels. A panel has fewer, and drawing more takes time and memory.
_LONGEST_BAR = 0.3  # Of an image's width.


def panels(title: str, rows: int, columns: int, inches: tuple[float, float] = PANEL_INCHES) -> tuple[Figure, GridSpec]:
    """Return a figure with room for so many panels."""
    width, height = columns * inches[0], rows * inches[1] + _TITLE
    figure = plt.figure(figsize=(width, height), layout="none")
    figure.suptitle(title, y=1 - _TITLE / 4 / height, fontweight="bold")
    top = 1 - (_ABOVE + _TITLE) / height
    edges = {"left": _LEFT / width, "right": 1 - _RIGHT / width, "bottom": _BELOW / height, "top": top}
    across, down = (gap / (side - gap) for gap, side in zip((_LEFT + _RIGHT, _BELOW + _ABOVE), inches, strict=True))
    return figure, figure.add_gridspec(rows, columns, wspace=across, hspace=down, **edges)


def show(axis: Axes, values: np.ndarray, title: str, pixel: np.ndarray | None, **style: Any) -> None:
    """Draw an image with its colour scale, and with a scale bar if its pixel is known."""
    values = values[len(values) // 2] if values.ndim == 3 else values
    height, width = np.array(values.shape) * (1 if pixel is None else pixel)
    stride = math.ceil(max(values.shape) / _SHOWN_SIDE)
    image = axis.imshow(values[::stride, ::stride], interpolation="nearest", extent=(0, width, height, 0), **style)
    axis.set(title=title, xticks=[], yticks=[])
    plt.colorbar(image, ax=axis, shrink=0.85, fraction=0.1, pad=0.15 / axis.get_window_extent().width * axis.figure.dpi)
    if pixel is not None:
        decade = 10 ** math.floor(math.log10(_LONGEST_BAR * width))
        length = max(step * decade for step in (1, 2, 5) if step * decade <= _LONGEST_BAR * width)
        left, place = 0.04 * width, height - 0.07 * min(max(height, width / 8), 3 * height)
        outline: dict[str, Any] = {"color": "white", "path_effects": [withStroke(linewidth=2.5, foreground="black")]}
        axis.plot([left, left + length], [place, place], "k", linewidth=5, scalex=False, scaley=False)
        axis.plot([left, left + length], [place, place], "w", linewidth=3, scalex=False, scaley=False)
        axis.annotate(write_length(length), (left, place), (0, 5), textcoords="offset points", **outline)


def verdict_line(results: list[Result]) -> str:
    """Return the last lines of the summaries, in short."""

    def of_one(result: Result) -> str:
        if not result.judged:
            return "Not judged"
        verdict, estimate = Verdict(int(result.verdict)), result.stated_error()
        return f"Verdict: {verdict.name.lower()}" + f", estimated error {estimate}" * bool(estimate)

    line = ".   ".join(f"Row {row}. " * (len(results) > 1) + of_one(one) for row, one in enumerate(results, 1))
    return line + ". The half turn, and so the phase's sign, is a convention" * any(one.half_turn for one in results)
