"""`plot_result`, and its picture of a fit by waves."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from pumjax._core.arrays import on_host, take
from pumjax.evidence.focus import as_fitted
from pumjax.evidence.maps import DARK, objects_of
from pumjax.evidence.metrics import fitted_magnitudes
from pumjax.evidence.pixels import on_bench_of
from pumjax.evidence.result import Result
from pumjax.evidence.sample import Sample, display_range
from pumjax.large.tiles import is_large, part_of, tiles_of
from pumjax.model.optics.microscope import Microscope
from pumjax.model.optics.physical import PhysicalOptics
from pumjax.plotting.microscope import plot_microscope
from pumjax.plotting.panels import panels, show, verdict_line
from pumjax.plotting.speckle import plot_maps
from pumjax.problem.iterates import stack_mask
from pumjax.problem.record import Problem

_SHOWN_OBJECTS = 4
_Panel = Callable[["_View", Axes], None]


def plot_result(problem: Problem, result: Result | Mapping[str, Result], **sample: Any) -> Figure:
    """Draw the object, the mask's correction, a measured beside a fitted pattern, and the residual curve.

    Its title states the verdict and the estimated error. Panels with nothing to say are left out. A dict of results
    gives one labelled row each. A series shows up to four objects, volumes their middle slice, stacks their
    least-known mask, a beam all its modes, and an object with a margin the detector's view. A speckle fit shows the
    sample's maps instead. Returns the figure.

    ``sample`` takes ``index``, ``medium``, ``magnification``, ``background`` and ``level``, as `io.save_images` does.
    """
    given, known = result if isinstance(result, Mapping) else {"": result}, Sample(**sample)
    known.check(problem.optics)
    results = {str(label): on_host(one) for label, one in given.items()}
    if all(one.phase is not None for one in results.values()):
        return plot_maps(results, known)
    if isinstance(problem.optics, Microscope):
        return plot_microscope(problem, results, known)
    views = [_View(problem, one, known) for one in results.values()]
    rows = _rows(problem, views, next(iter(results.values())))
    figure, grid = panels(verdict_line(list(results.values())), len(rows), max(map(len, rows)))
    curves = list[Axes]()
    for index, row in enumerate(rows):
        axes = [figure.add_subplot(grid[index, column]) for column in range(len(row))]
        for axis, (view, panel) in zip(axes, row, strict=True):
            panel(view, axis)
        if index < len(views) and (label := list(results)[index]):
            axes[0].set_ylabel(label, fontsize="large", parse_math=False)
        curves += axes[-1:] * (len(views) > 1 and row[-1][1] is _View.curve)
    for axis in curves[1:]:
        axis.sharey(curves[0])
        axis.autoscale()
    return figure


def _rows(problem: Problem, views: list["_View"], first: Result) -> list[list[tuple["_View", _Panel]]]:
    """Choose the panels, and lay them out."""
    of_object: list[_Panel] = [
        *[_View.modulus] * (not problem.constraint.fixes_modulus),
        *[_View.phase] * (len(problem.constraint.rays) != 1),
        *[_View.error] * all(view.result.error_map is not None for view in views),
    ]
    of_mask: list[_Panel] = []
    if problem.free_modulus or not problem.designed or problem.modes > 1:
        of_mask = [*[_View.beam_modulus] * (problem.free_modulus or problem.modes > 1), _View.beam_phase]
    elif any(np.any(np.abs(view.turn) > 1e-5) for view in views):
        of_mask = [_View.correction, *[_View.histogram] * (problem.soft is not None)]
    fit = [*[_View.positions] * (problem.scan is not None), _View.measured, _View.fitted]
    fit += [_View.curve] * any(view.result.iterations > 1 for view in views)
    if len(views) > 1:
        rows = [[(view, panel) for panel in (*of_object, *of_mask, *fit)] for view in views]
    elif problem.series and (count := problem.frames_with_object) > 1:
        spaced = np.linspace(0, count - 1, min(count, _SHOWN_OBJECTS)).round().astype(int)
        shown = [_View(problem, first, views[0].sample, int(frame)) for frame in spaced]
        rows = [[(view, panel) for view in shown] for panel in of_object]
        rows.append([(views[0], panel) for panel in (*of_mask, *fit)])
    else:
        rows = [[(views[0], panel) for panel in row] for row in (of_object + of_mask, fit)]
        rows = rows if len(rows[0]) > 1 else [rows[0] + rows[1]]
        further: list[_Panel] = [functools.partial(_View.beam_modulus, mode=k) for k in range(1, problem.modes)]
        modes = [(views[0], panel) for panel in further]
        rows[1:1] = [modes[first:][:_SHOWN_OBJECTS] for first in range(0, len(modes), _SHOWN_OBJECTS)]
    return rows


class _View:
    """One result, or one frame of a series, and a method for each panel."""

    def __init__(self, problem: Problem, result: Result, sample: Sample, frame: int = 0) -> None:
        if result.object.shape != problem.object_shape:
            raise ValueError(
                f"result has shape {result.object.shape}, not {problem.object_shape}. Pass one result of this problem."
            )
        self.of_frame = f", frame {frame}" * (problem.series and len(result.object) > 1)
        problem = on_bench_of(problem, result)
        on_masks = np.asarray(Problem.light_on_masks(*on_host(_in_reach(problem, result.object))))[0]
        if problem.series:
            problem = problem.of_frames(np.array([frame]), with_empty=False)
            own = {name: take(getattr(result, name), [frame]) for name in ("object", "lit", "error_map")}
            result = dataclasses.replace(result, **own)
        self.problem, self.result, self.sample = problem, result, sample
        optics = jax.device_get(problem.optics)
        self.pixel = self.detector_pixel = None
        if isinstance(optics, PhysicalOptics):
            self.pixel = sample.pixel(optics)
            self.detector_pixel = optics.pixel if optics.detector_pixel is None else optics.detector_pixel
        lit = np.broadcast_to(problem.sampling().in_view if result.lit is None else result.lit, result.object.shape)
        window = tuple(slice(index.min(), index.max() + 1) for index in np.nonzero(lit))
        self.window: Any = (0, *window[1:]) if problem.series else window
        self.f, self.unlit = np.asarray(result.object)[self.window], ~np.asarray(lit)[self.window]
        self.dark = self.unlit | (np.abs(self.f) <= DARK * np.abs(self.f).max())
        self.pattern = int(np.asarray(problem.delta).reshape(len(problem.delta), -1).max(axis=1).argmax())
        on_mask = window[-problem.ndim :] if problem.bench.coupling.keeps_places else ...
        self.mask, estimate = (
            np.asarray(x)[self.pattern][on_mask] for x in (stack_mask(problem.mask, result.mask), problem.mask)
        )
        self.light = on_masks[on_mask] * np.abs(self.mask) ** 2
        self.turn = np.ma.array(np.angle(self.mask * estimate.conj()), mask=self.light <= DARK**2 * self.light.max())
        self.part, self.fitted_object = _in_reach(problem, as_fitted(result).object)
        self.magnitudes = np.asarray(self.part.magnitudes)[self.pattern]

    def modulus(self, axis: Axes) -> None:
        size = np.ma.array(np.abs(self.f), mask=self.unlit)
        low, high = (0, size.max()) if self.result.lit is None or self.result.lit.all() else _range(size)
        title = f"modulus{self.of_frame}" + " (blue: no light)" * bool(self.unlit.any())
        show(
            axis, size, title, self.pixel, cmap=plt.get_cmap("gray").with_extremes(bad="lightblue"), vmin=low, vmax=high
        )

    def error(self, axis: Axes) -> None:
        errors = np.ma.array(np.asarray(self.result.error_map)[self.window], mask=self.unlit)
        show(
            axis, errors, f"standard deviation{self.of_frame}", self.pixel, cmap="magma", vmin=0, vmax=_range(errors)[1]
        )

    def beam_modulus(self, axis: Axes, mode: int = 0) -> None:
        if (shares := self.result.mode_shares) is None:
            return show(axis, np.abs(self.mask), "mask modulus", self.pixel, cmap="magma", vmin=0)
        title = f"mode {mode + 1}: {shares[mode]:.1%} of the light"
        show(axis, np.abs(self.result.mask[mode]), title, self.pixel, cmap="magma", vmin=0)

    def beam_phase(self, axis: Axes) -> None:
        _phase(
            axis,
            self.mask * np.exp(-1j * np.angle(self.mask.sum())),
            np.ma.getmaskarray(self.turn),
            "mask phase (rad)",
            self.pixel,
        )

    def positions(self, axis: Axes) -> None:
        stated, true = (np.asarray(scan.shifts) for scan in (self.problem.scan, self.problem.true_scan) if scan)
        axis.plot(*stated.T[::-1], "+", label="stated")
        if np.any(true != stated):
            axis.plot(*true.T[::-1], ".", markersize=3, label="fitted")
            axis.legend(fontsize="small", loc="upper right")
        axis.set(title="positions", xlabel="pixels", ylabel="pixels", aspect="equal")
        axis.invert_yaxis()

    def phase(self, axis: Axes) -> None:
        constraint = self.problem.constraint
        if self.problem.smooth or self.sample.index is not None:
            name = "optical path (nm)" if self.sample.index is None else "height (nm)"
            values = self.sample.maps_of(next(objects_of(self.result, [0])))[name]
            low, high = display_range(values)
            return show(axis, values, name + self.of_frame, self.pixel, vmin=low, vmax=high)
        anchored = constraint.rays or constraint.axis
        f = self.f if anchored else self.f * np.exp(-1j * np.angle(self.f[~self.dark].sum()))
        _phase(axis, f, self.dark, f"phase (rad){self.of_frame}", self.pixel)

    def correction(self, axis: Axes) -> None:
        bound = np.pi * (np.asarray(self.problem.delta).max() or 1)
        if self.problem.soft is not None:
            bound = _range(np.abs(self.turn))[1]
        show(axis, self.turn, "mask correction (rad)", self.pixel, cmap="coolwarm", vmin=-bound, vmax=bound)

    def histogram(self, axis: Axes) -> None:
        light = self.light
        axis.hist(self.turn.data.ravel() / np.pi, 81, range=(-1, 1), weights=light.ravel() / light.sum(), log=True)
        title = f"mask error: {self.result.mask_spread or 0:.3f}π rms"
        axis.set(title=title, xlabel="phase error / π", ylabel="share of the light", ylim=(1e-4, 1.5))

    def measured(self, axis: Axes) -> None:
        valid = True if self.part.valid is None else np.asarray(self.part.valid)[self.pattern]
        self._pattern(axis, np.where(valid, self.magnitudes, np.nan), "measured")

    def fitted(self, axis: Axes) -> None:
        fitted = np.asarray(fitted_magnitudes(self.part, self.fitted_object, self.result.mask))
        self._pattern(axis, fitted[self.pattern], "fitted")

    def _pattern(self, axis: Axes, magnitudes: np.ndarray, title: str) -> None:
        """Show magnitudes, on a scale that is compressed further if a few pixels hold most of the light."""
        top = display_range(self.magnitudes)[1] or self.magnitudes.max()
        norm = PowerNorm(1 if np.mean(self.magnitudes) > 0.1 * top else 0.5, 0, top)
        which = f", pattern {self.pattern}" if self.problem.frames_with_object > 1 else self.of_frame
        title = f"{title} magnitude{which}"
        show(axis, np.fft.fftshift(magnitudes), title, self.detector_pixel, cmap="magma", norm=norm)

    def curve(self, axis: Axes) -> None:
        steps = int(self.result.iterations)
        axis.semilogy(np.arange(1, steps + 1), self.result.history[:steps])
        axis.yaxis.set(major_formatter=_PlainLog(), minor_formatter=_PlainLog())
        weighted = "" if self.result.lit_residual is None else "weighted as counts"  # The title's figure is not.
        axis.set(title=f"residual: {self.result.residual:.2g}", xlabel="step", ylabel=weighted)


def _in_reach(problem: Problem, f: Any) -> tuple[Problem, Any]:
    """Return a problem and its object, or of a large scan only the tile that has its first frame."""
    if not is_large(problem):
        return problem, f
    tile = min(tiles_of(problem), key=lambda tile: tile.frames[0])
    return part_of(problem, tile), np.asarray(f)[tile.window]


class _PlainLog(LogFormatter):
    """Labels the usual ticks with plain numbers. Typeset powers are slow to draw."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return super().__call__(x, pos) and f"{x:g}"


def _range(values: np.ma.MaskedArray) -> tuple[float, float]:
    return display_range(values.compressed())


def _phase(axis: Axes, values: np.ndarray, hidden: np.ndarray, title: str, pixel: np.ndarray | None) -> None:
    """Show phases on a cyclic scale if they go round, and otherwise on one that they fill."""
    phase = np.ma.array(np.angle(values), mask=hidden)
    low, high = _range(phase)
    cyclic = high - low > 1.5 * np.pi
    low, high = (-np.pi, np.pi) if cyclic else (low, high)
    show(axis, phase, title, pixel, cmap="twilight_shifted" if cyclic else "viridis", vmin=low, vmax=high)
