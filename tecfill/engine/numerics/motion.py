"""Holes in a sequence of frames, filled with what moves into them from earlier and later frames.

The last known value is carried along the optical flow, forwards and backwards in time, and the two
are weighted by the inverse of their age. Without motion that is linear interpolation in time.

The flow is that of Lucas and Kanade (1981), from coarse to fine. scikit-image has it too, but
cannot give guessed cells less weight. Frames are float32, as (channels, rows, columns), and
a displacement is (2, rows, columns), in cells.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from tecfill.engine.numerics.compiled import compiled
from tecfill.engine.numerics.parallel import chunks, thread_map

_OLDEST = 30.0  # frames: by then the flow's errors have added up, and a value is dropped
_LEAST_KNOWN = 0.1  # of what the best frame knows; with less, a frame tells nothing of motion
_ACCELERATION = 0.9  # the share that is believed of the change in speed across lost frames
_COARSEST = 12  # cells a side; motion of up to a sixth of the frame is then a cell or two
_ITERATIONS = 3  # on each level
WINDOW = 2.5  # the deviation of the Gaussian over which motion is taken as constant, in cells
_STIFFNESS = 0.01  # holds the coarser level's motion in holes and where there is no texture
_STEEP = 3.0  # times the mean squared gradient: steeper edges count no more than this
_MISMATCH = 0.2  # lowers the weight of cells that no motion explains, such as uncovered ones
_GUESSED = 0.1  # the weight of a hole's first guess: with none, a passer-by drags the background
_FADING = 0.9  # of an extended field, each time that the distance from known cells doubles


def advect(
    frames: np.ndarray,
    known: np.ndarray,
    needed: np.ndarray,
    times: np.ndarray,
    threads: int = 1,
    on_step: Callable[[float], None] = lambda share: None,
    window: float = WINDOW,
) -> np.ndarray:
    """`frames` with new values where they are not `known`, in the frames that are `needed`.

    frames  float32, as (time, channel, row, column), with a first guess in the holes. That
            stays where nothing known arrives.
    known   boolean, as (time, row, column)
    times   ascending, in units of the usual step
    window  narrow for things that move apart, wide for a field that changes as it drifts
    """
    complete = np.array([frame.all() for frame in known])
    sweeps = [_sweep(complete, needed, sense) for sense in (1, -1)]
    steps = sorted(
        {min(t, t - sense) for sense, sweep in zip((1, -1), sweeps, strict=True) for t in sweep}
    )
    steps = [t for t in steps if 0 <= t < len(frames) - 1]
    moves = _moves(frames, known, times, steps, window, threads, lambda share: on_step(0.7 * share))

    def carry(sense: int) -> dict[int, np.ndarray]:
        """For each needed frame, the carried channels times their weight, and that weight."""
        found, state, last = {}, np.empty(0), None
        for t in sweeps[sense < 0]:
            source = t - sense
            if not 0 <= source < len(frames):
                continue
            if source != last:
                state = np.vstack([frames[source], ~known[source, None] * np.float32(_OLDEST)])
            move = -sense * moves[min(t, source)]
            state, last = _arrive(warp(state, move), move, frames[t], known[t]), t
            state[-1] += ~known[t] * np.float32(abs(times[t] - times[source]))
            if needed[t]:
                weight = np.maximum(1 / np.maximum(state[-1:], 1e-3) - 1 / _OLDEST, 0)
                found[t] = np.vstack([weight * state[:-1], weight])
        return found

    result, carried = frames.copy(), thread_map(carry, (1, -1), threads)
    for t in np.flatnonzero(needed & ~complete).tolist():
        total = sum((found.pop(t) for found in carried if t in found), np.zeros_like(frames[t, :1]))
        guess = 0.1 / _OLDEST
        mean = (total[: frames.shape[1]] + guess * frames[t]) / (total[-1] + guess)
        result[t] = np.where(known[t], frames[t], mean)
    on_step(1.0)
    return result


def _sweep(complete: np.ndarray, needed: np.ndarray, sense: int) -> list[int]:
    """The frames that a sweep must pass through to reach the needed ones, in its order."""
    chosen, left = [], 0.0
    for t in range(len(complete))[::-sense]:
        left = 0 if complete[t] else _OLDEST if needed[t] else left - 1
        if left > 0:
            chosen.append(t)
    return chosen[::-1]


def _arrive(
    state: np.ndarray, move: np.ndarray, frame: np.ndarray, known: np.ndarray
) -> np.ndarray:
    """The carried channels and their age, corrected by what is known of the new frame."""
    places = np.indices(known.shape) + move
    outside = (places < -1).any(0) | (places[0] > known.shape[0]) | (places[1] > known.shape[1])
    state[-1] = np.where(known, 0, np.where(outside, _OLDEST / 2, state[-1].clip(0)))
    if known.any():  # what the field has changed by around a hole, it has inside too: no seam
        change = extended((frame - state[:-1]) * known, known[None].astype(np.float32))
        state[:-1] = np.where(known, frame, state[:-1] + change)
    return state


def _moves(
    frames: np.ndarray,
    known: np.ndarray,
    times: np.ndarray,
    steps: list[int],
    window: float,
    threads: int,
    on_step: Callable[[float], None],
) -> dict[int, np.ndarray]:
    """The displacement from frame t to the next, for each t in `steps`.

    Flow is measured between consecutive frames that hold enough. Across lost frames the speed
    changes steadily from that of the pair before to that of the pair after.
    """
    counts = known.sum((1, 2))
    anchors = np.flatnonzero(counts > _LEAST_KNOWN * counts.max())
    if len(anchors) < 2:
        return dict.fromkeys(steps, np.zeros((2, *known.shape[1:]), np.float32))
    last = len(anchors) - 2
    own = np.clip(np.searchsorted(anchors, steps, "right") - 1, 0, last).tolist()
    bridges = {p for p in own if anchors[p + 1] - anchors[p] > 1 and 0 < p < last}
    pairs = sorted({*own, *(p + side for p in bridges for side in (-1, 1))})
    spans, middles = np.diff(times[anchors]), (times[anchors[1:]] + times[anchors[:-1]]) / 2

    def speed(pair: int) -> np.ndarray:
        first, second = (np.vstack([frames[t], known[t, None]]) for t in anchors[pair : pair + 2])
        return displacement(first, second, window) / np.float32(spans[pair])

    speeds: dict[int, np.ndarray] = {}
    for part in chunks(len(pairs), 16 * threads):
        speeds.update(zip(pairs[part], thread_map(speed, pairs[part], threads), strict=True))
        on_step(part.stop / len(pairs))
    moves = {}
    for t, p in zip(steps, own, strict=True):
        now = speeds[p]
        if p in bridges:
            earlier, later = (
                warp(speeds[q], now * np.float32(middles[q] - middles[p])) for q in (p - 1, p + 1)
            )
            lead = ((times[t] + times[t + 1]) / 2 - middles[p]) / (middles[p + 1] - middles[p - 1])
            now = now + np.float32(_ACCELERATION * lead) * (later - earlier)
        moves[t] = now * np.float32(times[t + 1] - times[t])
    return moves


def displacement(first: np.ndarray, second: np.ndarray, window: float = WINDOW) -> np.ndarray:
    """How far each place moves from `first` to `second`, as seen halfway between them.

    The last channel of each frame is 1 where the others are known, and 0 where they are guessed.
    It costs about a microsecond a cell.
    """
    shape = first.shape[1:]
    if min(shape) < 2 * _COARSEST:
        moved = coarse = np.zeros((2, *shape), np.float32)
    else:
        moved = coarse = 2 * _doubled(displacement(_halved(first), _halved(second), window), shape)
    for _ in range(_ITERATIONS):
        before, after = warp(first, -moved / 2), warp(second, moved / 2)
        weight = (before[-1] * after[-1]).clip(0, 1) ** 4 + _GUESSED
        change = after[:-1] - before[:-1]
        down, across = np.gradient((before[:-1] + after[:-1]) / 2, axis=(1, 2))
        steepness = (down**2 + across**2).sum(0)
        usual = np.vdot(steepness, weight) / (weight.sum() + 1e-9) + 1e-12
        weight /= steepness + _STEEP * usual + _MISMATCH * (change**2).sum(0)
        aim = down * moved[0] + across * moved[1] - change
        products = np.sum([down**2, down * across, across**2, down * aim, across * aim], 1)
        a, b, c, p, q = ndimage.gaussian_filter(
            products * weight, (0, window, window), truncate=2.5
        )
        a, c = a + _STIFFNESS, c + _STIFFNESS
        p, q = p + _STIFFNESS * coarse[0], q + _STIFFNESS * coarse[1]
        moved = np.stack([c * p - b * q, a * q - b * p]) / (a * c - b * b)
    return moved


def warp(frame: np.ndarray, moved: np.ndarray) -> np.ndarray:
    """The frame's values at each cell's place plus its displacement."""
    return _sample(frame, np.indices(frame.shape[1:], np.float32) + moved)


def extended(total: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`total` over `known`, carried smoothly into the holes, where it fades with distance."""
    wide = np.zeros_like(total)
    if min(total.shape[1:]) > 2:
        wide = _doubled(extended(_halved(total), _halved(known)), total.shape[1:])
    return (total + 0.05 * _FADING * wide) / (known + 0.05)


def _halved(frame: np.ndarray) -> np.ndarray:
    return np.ascontiguousarray(ndimage.gaussian_filter(frame, (0, 1, 1), truncate=2)[:, ::2, ::2])


def _doubled(frame: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return _sample(frame, np.indices(shape, np.float32) / 2)


@compiled
def _sample(frame: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Cubic convolution (Keys, 1981) at `places`; beyond an edge, the edge's value.

    scipy's splines take several times as long, as they share no work between channels.
    """
    channels, height, width = frame.shape
    result = np.empty((channels, places.shape[1], places.shape[2]), np.float32)
    cells, weights = np.empty((2, 4), np.uint32), np.empty((2, 4), np.float32)
    for row in range(places.shape[1]):
        for column in range(places.shape[2]):
            for axis in range(2):
                last = (width if axis else height) - 1
                place = min(max(places[axis, row, column], 0), last)
                t = place - int(place)
                weights[axis, 0] = -0.5 * t * (1 - t) ** 2
                weights[axis, 1] = 1 + t * t * (1.5 * t - 2.5)
                weights[axis, 2] = t * (0.5 + t * (2 - 1.5 * t))
                weights[axis, 3] = -0.5 * t * t * (1 - t)
                for k in range(4):
                    cells[axis, k] = min(max(int(place) + k - 1, 0), last)
            for channel in range(channels):
                total = np.float32(0)
                for i in range(4):
                    for j in range(4):
                        value = frame[channel, cells[0, i], cells[1, j]]
                        total += weights[0, i] * weights[1, j] * value
                result[channel, row, column] = total
    return result
