"""``pumjax simulate``."""

import argparse
import shlex

import jax
import numpy as np
import tifffile

from pumjax import simulate
from pumjax.cli.common import constraint_named
from pumjax.cli.output import Exit, Report
from pumjax.io.atomic import check_writable, writing


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Write centred intensities, the mask's estimate and the truth, and print the command that solves them."""
    problem, truth = simulate.measure(
        jax.random.key(args.seed),
        simulate.image(args.image, args.size),
        constraint=constraint_named(args.constraint),
        mask=args.mask_kind,
        delta=args.delta,
        noise=args.photons,
        noise_kind="photons",
    )
    paths = pattern, mask, answer = [args.output / name for name in ("pattern.tif", "mask.npy", "truth.npz")]
    args.output.mkdir(parents=True, exist_ok=True)
    for path in paths:
        check_writable(path, args.overwrite)
    intensities = np.fft.fftshift(np.asarray(problem.magnitudes) ** 2, (1, 2))
    with writing(pattern, args.overwrite) as draft:
        tifffile.imwrite(draft, intensities.squeeze(), photometric="minisblack")
    with writing(mask, args.overwrite) as draft, draft.open("wb") as file:
        np.save(file, problem.mask[0])
    with writing(answer, args.overwrite) as draft, draft.open("wb") as file:
        np.savez(file, object=truth.object, mask=truth.mask, format="pumjax-truth", version=1)

    masks = ["--mask", str(mask)] + ["--mask", "uniform"] * problem.stacked
    flags = ["--delta", f"{args.delta:g}", "--constraint", args.constraint]
    command = shlex.join(["pumjax", "reconstruct", str(pattern), *masks, *flags])
    report.add(f"Wrote {', '.join(map(str, paths))}", f"Try: {command}", files=list(map(str, paths)), command=command)
    return Exit.OK
