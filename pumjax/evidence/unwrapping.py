"""A phase without jumps of 2π, and the plane of the bare substrate in it. These run on the host, in NumPy."""

import math

import numpy as np

_SLOPE_WINDOW = 5  # Pixels on a side, over which a part's slope is averaged before it is carried across a gap.
_SAMPLED_PIXELS, _TRIED_PLANES = 4096, 500  # Three pixels of a substrate that covers a quarter are then drawn 8 times.
_BARE_SHARE = 0.25  # The least of the view that must be bare.
_BARE_WIDTH = 8  # Times the distance within which that share lies. It is 2.5 standard deviations of an all-bare view.
_TILES, _CLEAR_TILT = 8, 4  # In crops of measured cells, with no drift, the tilt was up to 3 times the unevenness.
_REFITS, _FITTED_PIXELS = 4, 2**16  # More of either barely move the plane.


def unwrapped(f: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Return an object's phase in its bright pixels, and NaN in the others."""
    from skimage.restoration import unwrap_phase  # Slow to import.

    phase = np.ma.filled(unwrap_phase(np.ma.array(np.angle(f), mask=~bright), rng=0), np.nan)
    return phase if bright.all() else phase + math.tau * _joining_turns(phase, bright)


def _joining_turns(phase: np.ndarray, bright: np.ndarray) -> np.ndarray:
    """Return the whole turns that join the parts which darkness divides. Each goes on at its slope to meet the next."""
    from scipy import ndimage, sparse  # Slow to import.

    parts, count = ndimage.label(bright)
    if count == 1:
        return np.zeros_like(phase)
    nearest = tuple(ndimage.distance_transform_edt(~bright, return_distances=False, return_indices=True))
    parts, carried = parts[nearest] - 1, phase[nearest]
    for axis, place in enumerate(np.ix_(*map(range, phase.shape))):
        steps = np.diff(phase, axis=axis, append=np.nan)
        total, share = (
            ndimage.uniform_filter(x, _SLOPE_WINDOW) for x in (np.nan_to_num(steps), 1.0 * np.isfinite(steps))
        )
        carried = carried + (total / np.maximum(share, 1e-3))[nearest] * (place - nearest[axis])

    jumps, lengths = sparse.csr_array((count, count)), sparse.csr_array((count, count))
    for axis in range(phase.ndim):
        own, values = np.moveaxis(parts, axis, 0), np.moveaxis(carried, axis, 0)
        meet = own[:-1] != own[1:]
        pair = own[:-1][meet], own[1:][meet]
        jumps += sparse.csr_array((np.diff(values, axis=0)[meet], pair), (count, count))
        lengths += sparse.csr_array((np.ones(meet.sum()), pair), (count, count))
    jumps, lengths = jumps - jumps.T, lengths + lengths.T
    tree = sparse.csgraph.minimum_spanning_tree(-lengths)  # The longest borders decide.
    order, parents = sparse.csgraph.breadth_first_order(tree, 0, directed=False)
    joints, turns = (parents[order[1:]], order[1:]), np.zeros(count)
    for parent, part, whole in zip(*joints, np.round(jumps[joints] / lengths[joints] / math.tau), strict=True):
        turns[part] = turns[parent] - whole
    return turns[parts]


def levelled(phase: np.ndarray, tilt: bool, bare: np.ndarray | None) -> np.ndarray:
    """Return a phase less the plane of the ``bare`` pixels, or without ``tilt`` less only their mean.

    By default those are the pixels near the plane that the flattest quarter of the view lies on. If they are so uneven
    that the sample itself could give their tilt, it stays in.
    """
    known = np.flatnonzero(np.isfinite(phase) if bare is None else np.isfinite(phase) & bare)
    if not known.size:
        if bare is not None and np.isfinite(phase).any():
            raise ValueError("background marks no pixel that has a phase. Mark bare substrate with True.")
        return phase
    rng = np.random.default_rng(0)
    if bare is None and known.size > _FITTED_PIXELS:
        known = rng.choice(known, _FITTED_PIXELS)
    terms = np.column_stack([np.ones(known.size), *np.unravel_index(known, phase.shape)])
    values = phase.ravel()[known].astype(float)
    chosen = slice(None) if bare is not None else _substrate(terms, values, rng)
    terms, values = terms[chosen], values[chosen]
    level, *slopes = plane = np.linalg.lstsq(terms, values)[0]
    if not tilt or (bare is None and np.std(terms @ plane) < _CLEAR_TILT * _unevenness(terms, values - terms @ plane)):
        return phase - phase.dtype.type(values.mean())
    ramps = np.ix_(*(slope * np.arange(side) for slope, side in zip(slopes, phase.shape, strict=True)))
    return (phase - sum(ramps, level)).astype(phase.dtype)


def _unevenness(terms: np.ndarray, heights: np.ndarray) -> float:
    """Return the root mean square of the heights' means in tiles, in which noise averages out."""
    places = terms[:, 1:] - terms[:, 1:].min(axis=0)
    tiles = (_TILES * places // (places.max(axis=0) + 1)).astype(int) @ _TILES ** np.arange(places.shape[1])
    return float(np.sqrt(np.sum(np.bincount(tiles, heights) ** 2 / np.bincount(tiles).clip(1)) / len(heights)))


def _substrate(terms: np.ndarray, values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mark the bare pixels, by the least quantile of squares (Rousseeuw, 1984) and a few plain fits after it."""
    some, corners = (
        rng.integers(len(values), size=size) for size in (_SAMPLED_PIXELS, (_TRIED_PLANES, terms.shape[1]))
    )
    planes = np.einsum("tab,tb->ta", np.linalg.pinv(terms[corners]), values[corners])
    nearest = int(_BARE_SHARE * _SAMPLED_PIXELS)
    widths = np.partition(np.abs(planes @ terms[some].T - values[some]), nearest)[:, nearest]
    plane, width = planes[widths.argmin()], _BARE_WIDTH * widths.min() + np.finfo(np.float32).eps * np.ptp(values)
    for _ in range(_REFITS):
        bare = np.abs(terms @ plane - values) <= width
        plane = np.linalg.lstsq(terms[bare], values[bare])[0]
    return bare
