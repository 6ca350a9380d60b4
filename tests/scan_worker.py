"""One scan in tiles, in a process of its own. See `cluster.run_on_two_devices`."""

import sys
from pathlib import Path

import jax
import numpy as np
from cluster import join_cluster

if __name__ == "__main__":
    output = join_cluster()
    sys.path.append(str(Path(__file__).parents[1] / "benchmarks"))
    import pytest
    from test_large_scans import call_small_scans_large, problem_of, scan_of

    import pumjax as pj

    call_small_scans_large(pytest.MonkeyPatch())
    result = pj.solve(problem_of(scan_of()), devices=jax.devices())
    np.savez(f"{output}-{jax.process_index()}.npz", object=result.object, verdict=result.verdict)
