"""``pumjax reconstruct``."""

import argparse
import contextlib
import dataclasses
import importlib.metadata
import os
import secrets
import tempfile
import threading
from pathlib import Path
from typing import Any

import jax
import numpy as np

from pumjax.cli.common import (
    deferred_interrupt,
    progress_bar,
    save_picture,
    setup_from,
    solve_with_bar,
    spare_inputs,
    unit_of_progress,
)
from pumjax.cli.images import in_focus, scales_of, shape_of_maps, with_background
from pumjax.cli.output import Exit, Report
from pumjax.evidence.error_maps import error_map
from pumjax.evidence.focus import plane_lengths
from pumjax.evidence.metrics import fitted_magnitudes, relative_residual
from pumjax.evidence.result import Cause, Result, Verdict
from pumjax.evidence.sample import Sample
from pumjax.io.flags import outliers
from pumjax.io.formats.atomic import NotWritten, check_writable
from pumjax.io.formats.names import pasteable
from pumjax.io.images import SUFFIXES, check_is_ours, save_images
from pumjax.io.results import check_output, load_result, save_result
from pumjax.io.setup import Setup
from pumjax.large.series import is_long
from pumjax.large.tiles import is_large
from pumjax.problem.record import Problem
from pumjax.solvers.fit import Status

_FIGURES = (
    *("residual", "iterations", "pressed", "whiteness", "start_residuals", "disagreement", "free_residual"),
    *("mask_spread", "prior_weight", "residual_before", "held_fixed", "error_estimate", "lit_residual"),
    *("frame_residuals", "half_turn", "finest_period", "mode_shares", "plane_is_open", "ambiguities"),
    *("phase_rms_error", "aberration", "resolution"),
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
    spare_inputs(vars(args), files)
    if images:
        check_is_ours(images)
    check_output(saved, args.overwrite)
    for path in files[1:]:
        check_writable(path, args.overwrite)
    setup = setup_from(args)
    start = args.resume and load_result(args.resume, max_bytes=setup.max_bytes)
    problem, assumptions = setup.load()
    if start and start.instrument and problem.instrument is None:
        problem = problem.with_instrument(start.instrument)
        assumptions.append(f"Instrument: from {args.resume}")
    Sample(**scales).check(problem.optics)
    if args.refocus is not None:
        plane_lengths(problem.optics)
    report.add(*assumptions, assumptions=assumptions)

    with deferred_interrupt() as stop:
        result = (_calibrated if args.calibrate or args.fit else _solved)(args, problem, start, stop)
        problem, result = _without_outliers(args, problem, result, stop, report)
        result = dataclasses.replace(result, followed=result.followed + ("dark",) * ("dark" in args))
        status, verdict = Status(int(result.status)), Verdict(int(result.verdict))
        facts = {name: getattr(result, name) for name in _FIGURES}
        facts |= {name: one.numbers for name in ("instrument", "uncertainty") if (one := getattr(result, name))}
        facts["cause"] = Cause(int(result.cause or 0)).name.lower()
        report.add(result.summary(), status=status.name.lower(), verdict=verdict.name.lower(), files=[], **facts)
        if status == Status.NON_FINITE:
            report.add("The iteration left the range of numbers, so nothing was written.")
            return Exit.FAILED_FIT
        if result.bad_frames is not None and result.bad_frames.any():
            report.add(
                *_leaving_out(setup, result.bad_frames[: problem.frames_with_object]),
                bad_frames=np.flatnonzero(result.bad_frames),
            )
        settings = vars(args) | {"assumptions": assumptions, "pumjax": importlib.metadata.version("pumjax")}
        _save(saved, result, settings=settings, seed=args.seed, overwrite=args.overwrite)
        report.add(files=[str(saved)])
        try:
            if args.error_map and not stop.is_set():  # It takes longer than the fit, so that is saved first.
                result = dataclasses.replace(result, error_map=error_map(problem, result))
                save_result(saved, result, settings=settings, seed=args.seed, overwrite=True)
            shown = in_focus(args, result, report)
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


def _save(path: Path, result: Result, **options: Any) -> None:
    """Write the result, or else put it into the first other folder that has room, and say where."""
    try:
        save_result(path, result, **options)
    except NotWritten as error:
        for folder in (tempfile.gettempdir(), os.path.expanduser("~")):  # noqa: PTH111  (Path needs a known user.)
            spare = Path(folder) / f"{path.stem}-{secrets.token_hex(3)}{path.suffix}"
            with contextlib.suppress(OSError, ValueError):
                save_result(spare, result, **options)
            if spare.exists():
                raise NotWritten(f"{error} The result is in {spare} for now") from None
        raise NotWritten(f"{error} The temporary and the home folder have no room either") from None


def _outputs(args: argparse.Namespace, scaled: bool) -> tuple[Path, Path | None, Path | None]:
    """Return the names of the result, the stack of images and the picture. Images alone would lose the mask."""
    path = args.output
    if not path.name:
        return path, None, None
    picture = None if args.no_picture else path.with_suffix(".png")
    if path.suffix.lower() in SUFFIXES:
        return path.with_suffix(".npz"), path, picture
    return path, path.with_suffix(".tif") if scaled else None, picture


def _solved(args: argparse.Namespace, problem: Problem, start: Result | None, stop: threading.Event) -> Result:
    options = {name: getattr(args, name) for name in ("starts", "tol", "max_steps", "holdout")}
    options |= {"key": jax.random.key(args.seed), "start": start, "update_mask": not args.no_mask_update}
    options["judge"] = args.verdict
    return solve_with_bar(args.method, stop, problem, args.method, not args.no_picture, **options)


def _without_outliers(
    args: argparse.Namespace, problem: Problem, result: Result, stop: threading.Event, report: Report
) -> tuple[Problem, Result]:
    """Leave out hot pixels and cosmic rays, and go on from the fit that showed them.

    The brightest hide the others, and bend the fit until sound pixels stand out. So each fit judges all pixels anew.
    """
    # A free mask or a smooth object barely follows an outlier, and a refit of very many frames would not pay.
    in_parts = is_long(problem) or is_large(problem) or "na" in args
    if args.keep_outliers or problem.free_modulus or problem.smooth or in_parts:
        report.add(outliers=0)
        return problem, result
    problem = problem.with_instrument(result.instrument)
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
        again = _no_worse(problem, result, _solved(args, problem, result, stop))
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


def _calibrated(args: argparse.Namespace, problem: Problem, start: Result | None, stop: threading.Event) -> Result:
    from pumjax.calibrating import calibrate  # It imports optax, which most runs do not need.

    if flags := [f"--{name.replace('_', '-')}" for name, usual in _SOLVE_ONLY.items() if getattr(args, name) != usual]:
        raise ValueError(f"--calibrate cannot take {flags[0]}. Calibrate first, then run again with --instrument.")
    options = {"judge": args.verdict} | ({"holdout": args.holdout} if args.holdout else {})
    with progress_bar("calibrate", unit_of_progress(problem, "round"), stop, not args.no_picture) as show:
        return calibrate(problem, fit=args.fit, key=jax.random.key(args.seed), start=start, callback=show, **options)


def _leaving_out(setup: Setup, bad: Any) -> list[str]:
    """Offer the flag that leaves out the bad frames, unless the user's own selection numbers them otherwise."""
    if setup.frames is not None or setup.average > 1:
        return []
    runs = np.flatnonzero(np.diff(np.concatenate([[True], bad, [True]]))).reshape(-1, 2)
    return [f"To leave {'them' if bad.sum() > 1 else 'it'} out, add: --frames {','.join(f'{a}:{b}' for a, b in runs)}"]
