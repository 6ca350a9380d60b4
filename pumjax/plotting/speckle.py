"""The picture of a speckle fit: the sample's maps, in its own lengths."""

import numpy as np
from matplotlib.figure import Figure

from pumjax.evidence.maps import objects_of
from pumjax.evidence.result import Result
from pumjax.evidence.sample import Sample, display_range
from pumjax.plotting.panels import panels, show, verdict_line

_SHOWN_FRAMES = 3  # Of a series.
_WIDE = 3  # Frames that are this many times wider than high get a row for each map.
_FIGURE_INCHES, _LABEL_INCHES = 13, (1.45, 0.85)  # The width of a figure, and what a panel has beside its image.
_COLOURS = {
    "transmission": "gray",
    "dark field": "gray",
    "refraction down (mrad)": "coolwarm",
    "refraction across (mrad)": "coolwarm",
    "phase error (rad)": "magma",
}


def plot_maps(results: dict[str, Result], sample: Sample) -> Figure:
    """Draw the maps of one object in two rows, and those of several in one row each."""
    objects: list[tuple[str, Result]] = []
    for label, result in results.items():
        is_series = result.frame_residuals is not None
        frames = np.unique(np.linspace(0, len(result.object) - 1, _SHOWN_FRAMES if is_series else 1).astype(int))
        labels = [f"{label} frame {frame}".strip() if is_series else label for frame in frames]
        objects += zip(labels, objects_of(result, frames), strict=True)
    colours = {"optical path (nm)" if sample.index is None else "height (nm)": "viridis"} | _COLOURS
    count, (high, wide) = len(objects) * len(colours), objects[0][1].object.shape
    columns = 1 if wide > _WIDE * high else len(colours) if len(objects) > 1 else len(colours) // 2
    width = _FIGURE_INCHES / min(columns, len(colours) // 2)
    inches = width, _LABEL_INCHES[1] + np.clip((width - _LABEL_INCHES[0]) * high / wide, 0.6, width)
    figure, grid = panels(verdict_line(list(results.values())), count // columns, columns, inches)
    for row, (label, one) in enumerate(objects):
        maps = sample.maps_of(one)
        for place, name in enumerate(name for name in colours if name in maps):
            axis, (low, top) = figure.add_subplot(grid[row * len(colours) + place]), display_range(maps[name])
            if colours[name] == "coolwarm":
                low, top = -max(-low, top), max(-low, top)
            show(axis, maps[name], name, sample.pixel(one.optics), cmap=colours[name], vmin=low, vmax=top)
            axis.set_ylabel(label * (place == 0), fontsize="large", parse_math=False)
    return figure
