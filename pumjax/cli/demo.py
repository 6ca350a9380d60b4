"""``pumjax demo``."""

import argparse
import itertools
import threading
from pathlib import Path

import jax

from pumjax import simulate
from pumjax.cli.common import check_outputs, save_picture, solve_with_bar
from pumjax.cli.output import Exit, Report
from pumjax.evidence.metrics import relative_error
from pumjax.solvers.plan import Joint


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Show what the mask update is worth."""
    names = (Path(f"pumjax-demo{f'-{n}' * (n > 1)}.png") for n in itertools.count(1))
    path = args.output or next(name for name in names if args.overwrite or not name.exists())
    if path.suffix.lower() != ".png":
        raise ValueError(f"{path} has the wrong extension for the picture. Use .png.")
    check_outputs(args, [path])
    world, search = jax.random.split(jax.random.key(args.seed))
    picture = simulate.image(args.image, args.size)
    problem, truth = simulate.measure(world, picture, mask=args.mask_kind, delta=args.delta)
    report.add(
        f"Simulated: the {len(picture)}x{len(picture)} {args.image} image behind a {args.mask_kind}-resolution mask "
        f"whose phase is off by up to {args.delta:g} pi."
    )
    results, errors = {}, {}
    for label, update in (("without mask update", False), ("with mask update", True)):
        # One attempt keeps the doomed first fit from trying again and again.
        method = Joint(attempts=1) if args.method == "joint" else args.method
        result = solve_with_bar(label, threading.Event(), problem, method, key=search, update_mask=update, tol=1e-5)
        errors[label] = error = float(relative_error(result.object, truth.object))
        results[f"{label}\nerror {100 * error:.3g}%"] = result
        report.add(f"Error {label + ':':20} {100 * error:.3g}% after {int(result.iterations)} steps", errors=errors)
    save_picture(path, args.overwrite, problem, results)
    report.add(f"Wrote {path}", files=[str(path)])
    return Exit.OK
