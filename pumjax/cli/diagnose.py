"""``pumjax diagnose``."""

import argparse
from typing import Any

import jax

from pumjax.cli.common import setup_from
from pumjax.cli.output import Exit, Report
from pumjax.evidence.result import Verdict
from pumjax.io.diagnosis import Finding, diagnose


def run(args: argparse.Namespace, report: Report) -> Exit:
    """Rank the readings, and print the flags of the best."""
    findings = diagnose(setup_from(args), key=jax.random.key(args.seed), progress=True)
    best = findings[0]
    shown = [finding for rank, finding in enumerate(findings) if rank < 6 or not finding.changes]
    report.add(
        "residual  verdict   reading",
        *(f"{one.residual:8.2g}  {one.verdict.name.lower():8}  {one.name}" for one in shown),
        f"({len(findings)} readings were tried)\n",
        findings=[
            one._replace(calibration=None)._asdict() | {"verdict": one.verdict.name.lower(), "flags": _flags(one)}
            for one in findings
        ],
    )
    if best.changes:
        report.add(f"Best reading: {best.name}. Use these flags: {_flags(best)}")
    elif best.verdict != Verdict.FAILED:
        report.add("Nothing to change: no other reading fits better.")
    if (calibration := best.calibration) is not None:
        verdict, found = Verdict(int(calibration.verdict)), calibration.uncertainty and calibration.instrument
        facts = {
            "verdict": verdict.name.lower(),
            "residual": calibration.residual,
            "instrument": found and found.numbers,
        }
        report.add("With calibration:", calibration.summary(), calibration=facts)
        if verdict > best.verdict:
            report.add("The instrument is off. Add this flag: --calibrate")
            return Exit.OK
    if best.verdict == Verdict.FAILED:
        report.add(
            "No one or two changes give a fit that can be trusted. Apply any flags above and diagnose again, "
            "and check the constraint, support, dark level, exposures and mask unit."
        )
        return Exit.FAILED_FIT
    if rivals := [one for one in findings[1:] if one.tied and "delta" not in one.changes]:
        report.add("The data cannot tell it from these readings, whose images differ by a flip or a phase ramp:")
        report.add(*(f"  {one.name}: {_flags(one)}" for one in rivals[:5]))
        report.add(*[f"  and {len(rivals) - 5} more"] * (len(rivals) > 5))
    return Exit.OK


def _flags(finding: Finding) -> str:
    return " ".join(_flag(f"--{name.replace('_', '-')}", value) for name, value in finding.changes.items())


def _flag(flag: str, value: Any) -> str:
    if value == "never":
        return f"--no-{flag[2:]}"
    if not value:
        return f"(without {flag})"
    if value is True:
        return flag
    return f"{flag} {','.join(map(str, value)) if isinstance(value, tuple) else value}"
