"""algotom's speckle tracking, in a Python of its own: FRAMES.npz OUTPUT.npy SETTINGS. Prints its seconds."""

import json
import sys
import time

import numpy as np
from algotom.prep.phase import retrieve_phase_based_speckle_tracking

with np.load(sys.argv[1]) as file:
    began = time.perf_counter()
    found = retrieve_phase_based_speckle_tracking(
        file["empties"], file["frames"], gpu=False, return_shift=True, **json.loads(sys.argv[3])
    )
print(time.perf_counter() - began)
np.save(sys.argv[2], np.cumsum(found[0], axis=1))  # Its own integration keeps less of a rod that crosses the frame.
