"""``pumjax plan``."""

import argparse
import functools

import jax
import numpy as np

from pumjax._core import checks
from pumjax.cli.common import check_outputs, setup_from
from pumjax.cli.output import Exit, Report
from pumjax.io.formats.names import pasteable
from pumjax.io.masks import as_its_file_lies
from pumjax.io.planning import planned_bench
from pumjax.io.slm import check_slm_file, save_mask
from pumjax.studies.bound import error_bound
from pumjax.studies.budget import Budget, budget_of

_POOR_SAMPLING = 2.5  # Times the ideal error. An uncertain mask alone costs less.
_SLOW_FALL = 0.2  # Of the error, after a hundred times the light. Light alone would leave 0.1.
_WORTH_DESIGNING = 0.93  # Of the first mask's error.


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Say what error a set-up allows, and design its mask if asked."""
    checks.between("--error", args.error, 1e-6, 1, "It is a share, such as 0.01 or 1%.")
    if args.design is None and (args.levels or args.superpixel > 1):
        raise ValueError("--levels and --superpixel describe a mask to design. Add --design FILE.")
    if args.design is not None:
        check_slm_file(args.design)
        check_outputs(args, [args.design])
    notes, key = list[str](), jax.random.key(args.seed)
    setup = setup_from(argparse.Namespace(**vars(args) | {"patterns": ()}))
    f, masks, bench = planned_bench(setup, args.object, args.detector, notes)
    report.add(*notes, assumptions=notes)

    @functools.cache
    def bound(photons: float) -> float:
        return float(error_bound(f, masks, photons=photons, key=key, **bench))

    shifts = bench.get("mask_shifts", bench.get("object_shifts"))
    frames = len(masks) if masks.ndim > 2 else 1 if shifts is None else len(shifts) * min(masks.size / f.size, 1)
    budget = budget_of(bound, args.photons, args.error, setup.constraint.unknowns / frames)
    report.add(*_described(budget, args, bool(setup.pixelated)), **budget._asdict())
    if args.design is not None:
        from pumjax.studies.design import design_mask  # It imports optax, which most plans do not need.

        made = design_mask(
            f, masks, key=key, photons=args.photons, levels=args.levels, superpixel=args.superpixel, **bench
        )
        error = float(error_bound(f, made, photons=args.photons, key=key, **bench))
        for_the_slm = as_its_file_lies(np.asarray(made), setup)
        save_mask(args.design, for_the_slm, grey_levels=setup.grey_levels, overwrite=args.overwrite)
        same = ". The first mask is already about as good" * (error > _WORTH_DESIGNING * budget.error)
        report.add(f"With the designed mask: {_percent(error)}{same}", designed_error=error)
        use = f"--mask {pasteable(str(args.design))} --mask-unit grey"
        report.add(f"Wrote {args.design}. Keep your other mask flags, and use: {use}", files=[str(args.design)])
    return Exit.OK


def _described(budget: Budget, args: argparse.Namespace, pixelated: bool) -> list[str]:
    needed = (
        "more light than a detector can count"
        if budget.photons_needed is None
        else f"{budget.photons_needed:.2g} photons for each pixel"
    )
    lines = [
        f"Least error at {args.photons:g} photons for each pixel: {_percent(budget.error)}",
        f"With a hundred times the light: {_percent(budget.with_more_light)}",
        f"An error of {_percent(args.error)} needs {needed}",
    ]
    if budget.error > _POOR_SAMPLING * budget.ideal or budget.with_more_light > _SLOW_FALL * budget.error:
        lines.append(
            f"Sampling, not light, sets most of this error: well-sampled frames would give {_percent(budget.ideal)}. "
            "Use a wider or finer detector, another distance, or one more frame."
        )
    else:
        lines.append("Light sets this error, and the sampling costs little.")
    return (
        lines + ["Detail finer than a mask pixel adds a floor that no light removes: 5% for a photograph."] * pixelated
    )


def _percent(share: float) -> str:
    return f"{100 * share:.3g}%"
