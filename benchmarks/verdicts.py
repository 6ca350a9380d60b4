"""The verdict and the error estimate on mixed draws. PUMJAX_DRAWS sets their number (1,000)."""

import os
import warnings

import jax
import numpy as np
import pandas as pd
from common import header, main, row
from verdict_bench import FAMILIES, true_error

import pumjax as pj

SEED = 61403  # No limit was set on draws from this seed.
_LEAST_ERROR = 1e-3  # Below this the data are exact, and the error is one of rounding.


def mixed() -> None:
    """default settings, objects of side 24 to 64"""
    tables = []
    shares = "over 20%: good", "good: over 15%", "under 7%: good", "estimate within 1.5 times"
    header("bench", "draws", *shares, "median estimate over error")
    for index, (family, (draw, share)) in enumerate(FAMILIES.items()):
        rows = []
        for number in range(max(int(os.environ.get("PUMJAX_DRAWS", 1000)) * share // 100, 1)):
            problem, truth, _, method = draw(np.random.default_rng([SEED, index, number]))
            result = jax.device_get(pj.solve(problem, method))
            rows.append((true_error(result, truth), result.verdict == pj.Verdict.GOOD, float(result.error_estimate)))
        tables.append(pd.DataFrame(rows, columns=["error", "good", "estimate"]))
        _tally(family, tables[-1])
    _tally("All", pd.concat(tables))


def _tally(name: str, runs: pd.DataFrame) -> None:
    ratio = (runs.estimate / runs.error)[runs.good & (runs.error > _LEAST_ERROR)]
    close = abs(np.log(ratio)) < np.log(1.5)
    counts = runs.good[runs.error > 0.2], runs.error[runs.good] > 0.15, runs.good[runs.error < 0.07], close
    row(
        name,
        len(runs),
        *(f"{holds.sum()} of {len(holds)}" for holds in counts),
        f"{ratio.median():.2f}" if len(ratio) else "",
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__doc__, (mixed,))
