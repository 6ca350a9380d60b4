"""``pumjax reconstruct``."""

import argparse
import dataclasses
import importlib.metadata
import threading
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pumjax.calibrating import calibrate
from pumjax.cli.common import (
    check_outputs,
    deferred_interrupt,
    progress_bar,
    save_picture,
    setup_from,
    solve_with_bar,
    unit_of_progress,
)
from pumjax.cli.images import as_shown, scales_of, shape_of_maps, with_background
from pumjax.cli.output import Exit, Report
from pumjax.cli.result_file import ResultFile
from pumjax.evidence.error_maps import error_map
from pumjax.evidence.focus import plane_lengths
from pumjax.evidence.metrics import fitted_magnitudes, relative_residual
from pumjax.evidence.pixels import on_bench_of
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.evidence.sample import Sample
from pumjax.io.flags import outliers
from pumjax.io.formats.atomic import NotWritten
from pumjax.io.formats.names import pasteable
from pumjax.io.images import SUFFIXES, save_images
from pumjax.io.results import check_result_file, load_result
from pumjax.io.setup import Setup
from pumjax.large.series import is_long
from pumjax.large.tiles import is_large
from pumjax.problem.record import Problem
from pumjax.solvers.fit import Status

_FIGURES = (
    *("residual", "iterations", "pressed", "whiteness", "start_residuals", "disagreement", "free_residual"),
    *("mask_spread", "prior_weight", "residual_before", "held_fixed", "error_estimate", "lit_residual"),
    *("frame_residuals", "half_turn", "finest_period", "mode_shares", "plane_is_open", "ambiguities"),
    *("phase_rms_error", "frame_errors", "aberration", "resolution"),
)
_CALIBRATION = ("uncertainty", "residual_before", "held_fixed")
_OUTLIER_ROUNDS = 3  # Two find nearly all, and one more may take a sound pixel back.
_NO_OUTLIER_RESIDUAL = 1e-4  # A fit this close has none.
_SOLVE_ONLY = {"method": "joint", "starts": 1, "tol": 0.0, "max_steps": None, "no_mask_update": False}


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Read, solve, save, and say how it went."""
    scales = with_background(scales_of(args), None)
    saved, images, picture = outputs = _outputs(args, bool(scales) or args.refocus is not None)
    files = [path for path in outputs if path is not None]
    if not saved.is_dir():  # The next check names that mistake.
        check_result_file(saved)
    check_outputs(args, files)
    setup = setup_from(args)
    start = args.resume and load_result(args.resume, max_bytes=setup.max_bytes)
    problem, assumptions = setup.load()
    calibrates = args.calibrate or args.fit
    if start and start.instrument and problem.instrument is None and not (calibrates and start.reached):
        problem = problem.with_instrument(start.instrument)
        assumptions.append(f"Instrument: from {args.resume}")
    Sample(**scales).check(problem.optics)
    if args.refocus is not None:
        plane_lengths(problem.optics)
    report.add(*assumptions, assumptions=assumptions)

    settings = vars(args) | {"assumptions": assumptions, "pumjax": importlib.metadata.version("pumjax")}
    file = ResultFile(saved, args.overwrite, settings, args.seed)
    with deferred_interrupt() as stop:
        result = (_calibrated if calibrates else _solved)(args, problem, start, stop, file)
        problem, result = _without_outliers(args, problem, result, stop, file, report)
        result = dataclasses.replace(result, followed=result.followed + ("dark",) * ("dark" in args))
        status, verdict = Status(int(result.status)), Verdict(int(result.verdict))
        try:
            if status != Status.NON_FINITE:
                file.save(result)
        finally:
            _describe(result, report)
        if status == Status.NON_FINITE:
            report.add("The iteration left the range of numbers, so its result was not written.")
            return Exit.FAILED_FIT
        if result.bad_frames is not None and result.bad_frames.any():
            report.add(
                *_leaving_out(setup, result.bad_frames[: problem.frames_with_object]),
                bad_frames=np.flatnonzero(result.bad_frames),
            )
        report.add(files=[str(saved)])
        try:
            if args.error_map and not stop.is_set():  # It takes longer than the fit, so that is saved first.
                result = dataclasses.replace(result, error_map=error_map(problem, result))
                file.save(result)
            shown = as_shown(args, result, report)
            scales = with_background(scales, shape_of_maps(shown))
            if images:
                save_images(images, shown, overwrite=args.overwrite, **scales)
                report.add(files=[str(saved), str(images)])
            if picture:
                save_picture(picture, args.overwrite, problem, shown, **scales)
        except (OSError, ValueError, MemoryError) as error:
            raise NotWritten(f"{error} The result itself is safe in {saved}") from None
    *most, last = names = list(map(str, files))
    report.add(f"Wrote {', '.join(most)}{' and ' * bool(most)}{last}", files=names)

    if status == Status.UNFINISHED:
        report.add(f"Interrupted. To go on, add: --resume {pasteable(str(saved))} --overwrite")
        return Exit.INTERRUPTED
    if verdict != Verdict.GOOD and result.judged and problem.designed and "na" not in args:
        report.add("To check the conventions, run pumjax diagnose with the same files and reading flags.")
    return Exit.FAILED_FIT if verdict == Verdict.FAILED else Exit.OK


def _describe(result: Result, report: Report) -> None:
    facts = {name: getattr(result, name) for name in _FIGURES}
    facts |= {name: one.numbers for name in ("instrument", "uncertainty") if (one := getattr(result, name))}
    codes = {
        "status": Status(int(result.status)),
        "verdict": Verdict(int(result.verdict)),
        "cause": Cause(int(result.cause or 0)),
    }
    report.add(result.summary(), files=[], **facts, **{name: code.name.lower() for name, code in codes.items()})


def _outputs(args: argparse.Namespace, scaled: bool) -> tuple[Path, Path | None, Path | None]:
    """Return the names of the result, the stack of images and the picture. Images alone would lose the mask."""
    path = args.output
    if not path.name:
        return path, None, None
    picture = None if args.no_picture else path.with_suffix(".png")
    if path.suffix.lower() in SUFFIXES:
        return path.with_suffix(".npz"), path, picture
    return path, path.with_suffix(".tif") if scaled else None, picture


def _solved(
    args: argparse.Namespace, problem: Problem, start: Result | None, stop: threading.Event, file: ResultFile
) -> Result:
    options = {name: getattr(args, name) for name in ("starts", "tol", "max_steps", "holdout")}
    options |= {"key": jax.random.key(args.seed), "start": start, "update_mask": not args.no_mask_update}
    options |= {"judge": args.verdict, "checkpoint": file.checkpoint}
    return solve_with_bar(args.method, stop, problem, args.method, not args.no_picture, **options)


def _without_outliers(
    args: argparse.Namespace, problem: Problem, result: Result, stop: threading.Event, file: ResultFile, report: Report
) -> tuple[Problem, Result]:
    """Leave out hot pixels and cosmic rays, and go on from the fit that showed them.

    The brightest hide the others, and bend the fit until sound pixels stand out. So each fit judges all pixels anew.
    """
    # Rays leave outliers out by themselves. Among very many frames the reader has found the hot pixels.
    if args.keep_outliers or problem.speckle or is_long(problem) or is_large(problem) or "na" in args:
        report.add(outliers=0)
        return problem, result
    problem = on_bench_of(problem, result)
    measured = np.asarray(problem.magnitudes)
    valid = np.ones(measured.shape, bool) if problem.valid is None else np.asarray(problem.valid)
    left_out = np.zeros_like(valid)
    for _ in range(_OUTLIER_ROUNDS):
        if stop.is_set() or result.status == Status.NON_FINITE or result.residual < _NO_OUTLIER_RESIDUAL:
            break
        found = outliers(measured, np.asarray(fitted_magnitudes(problem, result.object, result.mask)), valid)
        if not found.any() or np.array_equal(found, left_out):
            break
        left_out, kept = found, valid & ~found
        problem = dataclasses.replace(problem, magnitudes=np.where(kept, measured, 0), valid=kept)
        again = _no_worse(problem, result, _solved(args, problem, result, stop, file))
        result = dataclasses.replace(again, **{name: getattr(result, name) for name in _CALIBRATION})
    count = int(left_out.sum())
    report.add(*[f"Hot pixels or cosmic rays: {count} left out"] * bool(count), outliers=count)
    return problem, result


def _no_worse(problem: Problem, earlier: Result, later: Result) -> Result:
    """Return the later fit, unless it was cut short at a worse one than it began from."""
    if later.status in (Status.CONVERGED, Status.STALLED):
        return later
    if later.residual <= float(relative_residual(problem, earlier.object, earlier.mask)):
        return later
    return dataclasses.replace(earlier, status=later.status) if later.status == Status.UNFINISHED else earlier


def _calibrated(
    args: argparse.Namespace, problem: Problem, start: Result | None, stop: threading.Event, file: ResultFile
) -> Result:
    if flags := [f"--{name.replace('_', '-')}" for name, usual in _SOLVE_ONLY.items() if getattr(args, name) != usual]:
        raise ValueError(f"--calibrate cannot take {flags[0]}. Calibrate first, then run again with --instrument.")
    options = {"judge": args.verdict, "checkpoint": file.checkpoint} | (
        {"holdout": args.holdout} if args.holdout else {}
    )
    with progress_bar("calibrate", unit_of_progress(problem, "round"), stop, not args.no_picture) as show:
        return calibrate(problem, fit=args.fit, key=jax.random.key(args.seed), start=start, callback=show, **options)


def _leaving_out(setup: Setup, bad: Any) -> list[str]:
    """Offer the flag that leaves out the bad frames, unless the user's own selection numbers them otherwise."""
    if setup.frames is not None or setup.average > 1:
        return []
    runs = np.flatnonzero(np.diff(np.concatenate([[True], bad, [True]]))).reshape(-1, 2)
    return [f"To leave {'them' if bad.sum() > 1 else 'it'} out, add: --frames {','.join(f'{a}:{b}' for a, b in runs)}"]
