"""Draw the benches of the guide: ``python docs/draw_benches.py``. The light goes from left to right."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Ellipse, Rectangle

LIGHT, INK = "#f6c9c4", "#333333"
BENCHES = {  # Each part is its kind, its place along the beam, its label, and whether it moves.
    "diffuser": [
        ("object", 2.6, "each sample,\nand none", False),
        ("rough", 3.0, "diffuser", False),
        ("lens", 5.5, "lens", False),
    ],
    "diffuser-on-camera": [("object", 5.9, "image of the\nsample, or none", False), ("rough", 6.3, "diffuser", False)],
    "diffuser-and-stage": [("object", 3.6, "sample", False), ("rough", 4.0, "diffuser", True)],
    "slm": [("object", 3.6, "sample", False), ("pixels", 4.0, "SLM, with a new\npattern for each frame", False)],
    "plate-and-stage": [("object", 2.6, "sample", False), ("steps", 3.0, "plate", True), ("lens", 5.5, "lens", False)],
    "one-frame": [
        ("object", 2.6, "absorbing\nsample", False),
        ("steps", 3.0, "plate", False),
        ("lens", 5.5, "lens", False),
    ],
    "beam-and-stage": [("pinhole", 2.6, "whatever shapes\nthe beam", False), ("object", 4.0, "sample", True)],
    "holograms": [("object", 3.6, "sample", False)],
}


def draw_part(axis: Axes, kind: str, x: float) -> None:
    """Draw one part, seen from the side."""
    rng, heights = np.random.default_rng(0), np.linspace(-1, 1, 13)
    if kind == "object":
        axis.add_patch(Ellipse((x, 0), 0.22, 1.3, facecolor="#7fb77e", edgecolor=INK))
    elif kind == "lens":
        axis.add_patch(Ellipse((x, 0), 0.35, 2.1, facecolor="#cfe6f5", edgecolor=INK))
    elif kind == "pinhole":
        axis.vlines([x, x], [-1, 0.25], [-0.25, 1], color=INK, linewidth=4)
    elif kind == "pixels":
        axis.barh(heights, 0.22, 1 / 6, x, color=plt.get_cmap("Blues")(rng.random(13)), edgecolor=INK, linewidth=0.5)
    else:
        heights = heights if kind == "steps" else np.linspace(-1, 1, 40)
        thickness, step = x + 0.08 + 0.2 * rng.random(len(heights)), "mid" if kind == "steps" else None
        axis.fill_betweenx(heights, x, thickness, step=step, facecolor="#9db8e0", edgecolor=INK, linewidth=0.7)


def draw_bench(name: str, parts: list[tuple[str, float, str, bool]]) -> None:
    """Write one drawing beside this script."""
    figure = plt.figure(figsize=(6.4, 1.9))
    axis = figure.add_axes((0, 0, 1, 1), xlim=(0, 9.2), ylim=(-2, 2))
    axis.set_axis_off()
    narrowed = parts[0][0] == "pinhole"
    places = [0.9, parts[0][1], parts[0][1], parts[-1][1], 8]
    half = np.array([0.7, 0.7, 0.25, 0.25, 0.95] if narrowed else [0.7, 0.7, 0.7, 0.7, 0.95])
    axis.fill_between(places, -half, half, color=LIGHT)
    axis.text(0.8, 0, "light", ha="right", va="center")
    for kind, x, label, moves in parts:
        draw_part(axis, kind, x)
        above = kind == "object"
        axis.text(x + 0.1, 1.15 if above else -1.15, label, ha="center", va="bottom" if above else "top")
        if moves:
            axis.annotate("", (x + 0.55, 0.6), (x + 0.55, -0.6), arrowprops={"arrowstyle": "<->", "linewidth": 1.5})
    axis.add_patch(Rectangle((8, -1), 0.5, 2, color=INK))
    axis.text(8.25, -1.15, "camera", ha="center", va="top")
    if name == "holograms":
        axis.annotate("", (7.6, 1.35), (8.9, 1.35), arrowprops={"arrowstyle": "<->", "linewidth": 1.5})
    figure.savefig(Path(__file__).parent / f"benches/{name}.png", dpi=80)


if __name__ == "__main__":
    (Path(__file__).parent / "benches").mkdir(exist_ok=True)
    for name, parts in BENCHES.items():
        draw_bench(name, parts)
