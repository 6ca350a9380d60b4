"""``pumjax reconstruct``."""

import argparse
import importlib.metadata
from pathlib import Path

import jax

from pumjax.cli.common import deferred_interrupt, save_picture, setup_from, solve_with_bar
from pumjax.cli.output import Exit, Report
from pumjax.evidence.result import Status, Verdict
from pumjax.formats.atomic import check_writable
from pumjax.measurement.results import check_output, load_result, save_result


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Read, solve, save, and say how it went."""
    files = [args.output] + [args.output.with_suffix(".png")] * (not args.no_picture and bool(args.output.name))
    _spare_inputs(args, files)
    check_output(args.output, args.overwrite)
    check_writable(files[-1], args.overwrite)
    setup = setup_from(args)
    start = args.resume and load_result(args.resume, max_bytes=setup.max_bytes)
    problem, assumptions = setup.load()
    report.add(*assumptions, assumptions=assumptions)

    with deferred_interrupt() as stop:
        result = solve_with_bar(
            args.method,
            stop,
            problem,
            args.method,
            key=jax.random.key(args.seed),
            starts=args.starts,
            start=start,
            tol=args.tol,
            max_steps=args.max_steps,
            update_mask=not args.no_mask_update,
            holdout=args.holdout,
        )
        status, verdict = Status(int(result.status)), Verdict(int(result.verdict))
        figures = (
            "residual",
            "iterations",
            "pressed",
            "whiteness",
            "start_residuals",
            "disagreement",
            "free_residual",
            "mask_spread",
            "prior_weight",
        )
        facts = {name: getattr(result, name) for name in figures}
        report.add(result.summary(), status=status.name.lower(), verdict=verdict.name.lower(), files=[], **facts)
        if status == Status.NON_FINITE:
            report.add("The iteration left the range of numbers, so nothing was written.")
            return Exit.FAILED_FIT
        settings = vars(args) | {"assumptions": assumptions, "pumjax": importlib.metadata.version("pumjax")}
        save_result(args.output, result, settings=settings, seed=args.seed, overwrite=args.overwrite)
        if not args.no_picture:
            save_picture(files[-1], args.overwrite, problem, result)
    report.add(f"Wrote {' and '.join(map(str, files))}", files=list(map(str, files)))

    if status == Status.UNFINISHED:
        report.add(f"Interrupted. To go on, add: --resume {args.output} --overwrite")
        return Exit.INTERRUPTED
    if verdict != Verdict.GOOD:
        report.add("To check the conventions, run pumjax diagnose with the same files and reading flags.")
    return Exit.FAILED_FIT if verdict == Verdict.FAILED else Exit.OK


def _spare_inputs(args: argparse.Namespace, outputs: list[Path]) -> None:
    """Refuse to replace a measurement, even under ``--overwrite``."""
    names = [*args.patterns, *getattr(args, "mask", []), *getattr(args, "delta", [])]
    names += [getattr(args, name, None) for name in ("support", "dark", "good_pixels", "bad_pixels", "distance")]
    inputs = {Path(name.split("::")[0]).resolve() for name in names if isinstance(name, str)}
    for path in outputs:
        if path.resolve() in inputs:
            raise ValueError(f"{path} is one of the input files, and would be replaced. Choose another name with -o.")
