"""The picture of a microscope's result: the sample, its pupil, and one raw frame."""

import numpy as np
from matplotlib.figure import Figure

from pumjax.evidence.maps import objects_of
from pumjax.evidence.result import Result
from pumjax.evidence.sample import Sample, display_range
from pumjax.plotting.panels import panels, show, verdict_line
from pumjax.problem.record import Problem

_INCHES = 4.6, 4.0


def plot_microscope(problem: Problem, results: dict[str, Result], sample: Sample) -> Figure:
    """Draw a row for each result."""
    axial = int(np.argmin((np.asarray(problem.optics.directions) ** 2).sum(axis=1)))  # type: ignore[attr-defined]
    frame, columns = (
        np.fft.fftshift(np.asarray(problem.magnitudes[axial])),
        4 + all(one.error_map is not None for one in results.values()),
    )
    figure, grid = panels(verdict_line(list(results.values())), len(results), columns, _INCHES)
    for row, (label, result) in enumerate(results.items()):
        maps, pixel = sample.maps_of(next(objects_of(result))), sample.pixel(result.optics)
        length, pupil = "phase (rad)" if sample.index is None else "height (nm)", np.asarray(result.mask)
        images = [
            ("magnitude of the axial frame", frame, "gray", sample.pixel(problem.optics) * problem.optics.fine),  # type: ignore[attr-defined]
            ("modulus", maps["modulus"], "gray", pixel),
            (length, maps[length], "viridis", pixel),
            *[("standard deviation", maps.get("error", frame), "magma", pixel)] * (columns - 4),
        ]
        for column, (title, values, colours, pitch) in enumerate(images):
            low, high = display_range(values)
            show(figure.add_subplot(grid[row, column]), values, title, pitch, cmap=colours, vmin=low, vmax=high)
        figure.axes[-2 * len(images)].set_ylabel(label, fontsize="large", parse_math=False)
        window = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(pupil))
        phase = np.where(pupil == 0, np.nan, np.angle(pupil * pupil[len(pupil) // 2, pupil.shape[1] // 2].conj()))[
            window
        ]
        wraps = np.nanmax(phase) - np.nanmin(phase) > 1.5 * np.pi
        show(
            figure.add_subplot(grid[row, -1]),
            phase,
            "the pupil's phase (rad)",
            None,
            cmap="twilight_shifted" if wraps else "viridis",
        )
    return figure
