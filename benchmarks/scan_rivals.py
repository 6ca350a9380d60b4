"""PtyLab, pty-chi or cdtools on a far-field scan. large_scans.py calls this in an environment that has them.

``scan_rivals.py SCAN.npz PROGRAM SETTINGS OUT.npz`` saves when it was ready, and each pass's object and seconds.
"""

import json
import sys
import tempfile
import time
from collections.abc import Callable
from typing import Any

import h5py
import numpy as np

PASSES = 15
Solver = tuple[Callable[[], Any], Callable[[], np.ndarray]]
"""Takes one pass, and returns the object with the first position's patch at its corner."""


def ptylab(frames: np.ndarray, beam: np.ndarray, shifts: np.ndarray, **settings: float) -> Solver:
    import PtyLab

    with tempfile.TemporaryDirectory() as folder:
        with h5py.File(path := f"{folder}/scan.h5", "w") as file:  # These lengths make the object's pixel 1 µm.
            lengths = {"wavelength": 1e-6, "dxd": 1e-5, "zo": 1e-5 * len(beam), "entrancePupilDiameter": 32e-6}
            file.update(ptychogram=frames, encoder=(shifts - shifts.max() // 2) * 1e-6, orientation=0, **lengths)
        _, fit, params, _, engine = PtyLab.easyInitialize(path, PtyLab.Engines.mPIE, dummyMonitor=True)
    fit.probe[:], fit.object[:], params.positionOrder = beam, 1, "random"
    engine.initializeReconstructionParams()
    vars(engine).update(settings, numIterations=1)
    top, left = fit.positions.min(axis=0)
    return engine.reconstruct, lambda: np.squeeze(fit.object)[top:, left:]


def ptychi(frames: np.ndarray, beam: np.ndarray, shifts: np.ndarray, engine: str, batch: int, step: float) -> Solver:
    from ptychi import api
    from ptychi.api.task import PtychographyTask

    options, side = getattr(api, f"{engine}Options")(), 2 * (int(shifts.max()) // 2) + len(beam) + 8
    options.reconstructor_options.batch_size, options.reconstructor_options.default_device = batch, api.Devices.CPU
    options.object_options.step_size = options.probe_options.step_size = step
    options.object_options.remove_object_probe_ambiguity.enabled = False
    places = (shifts + 4 - (side - len(beam)) // 2).astype(np.float32)
    task = PtychographyTask(
        options,
        diffraction_data=frames,
        object_data=np.ones((1, side, side), np.complex64),
        probe_data=beam[None, None] / len(beam),
        probe_position_y_px=places[:, 0],
        probe_position_x_px=places[:, 1],
    )
    return lambda: task.run(1), lambda: task.get_data_to_cpu("object", as_numpy=True)[0, 4:, 4:]


def cdtools(frames: np.ndarray, beam: np.ndarray, shifts: np.ndarray, batch: int, rate: float) -> Solver:
    import cdtools
    import torch

    basis = torch.tensor([[0.0, -1], [-1, 0], [0, 0]])
    translations = (torch.tensor(shifts, dtype=torch.float32) @ basis.T).numpy()
    model = cdtools.models.SimplePtycho(1e-6, basis, beam, np.ones(shifts.max(axis=0) + len(beam)))
    fit = cdtools.reconstructors.AdamReconstructor(model, cdtools.datasets.Ptycho2DDataset(translations, frames))
    return lambda: list(fit.optimize(1, batch, rate, thread=False)), lambda: model.obj.detach().numpy()


def main(path: str, program: str, settings: str, output: str) -> None:
    scan, spent, objects = np.load(path), [], []
    frames, beam = scan["frames"].astype(np.float32), scan["guess"].astype(np.complex64)
    beam *= np.sqrt(frames.sum(axis=(1, 2)).mean()) / np.linalg.norm(beam)
    one_pass, found = globals()[program](frames, beam, scan["shifts"], **json.loads(settings))
    ready = time.time()
    for _ in range(PASSES):
        began = time.perf_counter()
        one_pass()
        spent.append(time.perf_counter() - began)
        objects.append(found().copy())
    np.savez(output, ready=ready, seconds=np.cumsum(spent), objects=objects)


if __name__ == "__main__":
    main(*sys.argv[1:])
