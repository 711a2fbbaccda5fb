"""The pilot trial: an expensive candidate runs in full only if it helps on a small block.

The gain that is asked of it is its price, which grows smoothly with its share of the run's time.
So a candidate drops out only where it would have changed the result by little.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from tecfill.axis import Role
from tecfill.engine.auto.candidate import Candidate
from tecfill.engine.auto.stacking import Blend
from tecfill.engine.auto.state import AutoState, Fold

_RUN_SECONDS, _RUN_SECONDS_PER_CELL = 5.0, 4e-7  # of a run with kriging alone
_MOST_CELLS = 300_000  # of a first block, however cheap the candidate
_FEWEST_SCORED = 600  # withheld cells in a block; with fewer, a gain of 5% is lost in the noise
_LARGEST_SHARE = 0.25  # of the array; a larger pilot would save too little
_GROWTH = 6  # from one block to the next, where a wrong yes would be very expensive
_PLACES_TRIED = 12
_SHORTEST = 8  # cells along an axis that is cut at all


class PilotResult(NamedTuple):
    """What a pilot trial found.

    gain    the share of the loss that the candidate saved when blended with those before it
    errors  its own errors at the scored cells of the block
    where   the positions of those cells among the first fold's
    """

    gain: float
    errors: np.ndarray
    where: np.ndarray
    details: dict[str, Any]


def price(state: AutoState, seconds: float) -> float:
    """Return the share of the loss that a candidate must save to be worth this many seconds."""
    run = _RUN_SECONDS + _RUN_SECONDS_PER_CELL * state.problem.values.size
    return min(state.effort.price * seconds / run, state.effort.highest_price)


def run_pilot(state: AutoState, kind: type[Candidate], others: np.ndarray) -> PilotResult | None:
    """Try a candidate on blocks of the first fold, where the blend so far has the errors `others`.

    A lucky block can flatter it, so a gain on a tiny one is confirmed on a larger one. The result
    is None if the candidate is cheap enough to run in full, or does not suit a block.
    """
    cost, result = kind.cost(state), None
    share = min(state.effort.pilot_seconds / (cost + 1e-9), _MOST_CELLS / state.problem.values.size)
    share = max(share, _FEWEST_SCORED / len(others))
    while share < (_LARGEST_SHARE if result is None else _LARGEST_SHARE / 2):
        block, where = _block(state, share)
        if not len(where) or kind.objection(block):
            break
        candidate = kind(block)
        own = candidate.predict(block.folds[0]).mean - block.folds[0].truth
        before, distance = others[where], state.folds[0].distance[where]
        errors = {"others": before, "own": np.where(np.isnan(own), before, own)}
        after = Blend.fit(errors, distance, state.robust).apply(errors, distance)
        gain = 1 - state.loss(after) / (state.loss(before) or np.inf) if before.any() else 0.0
        result = PilotResult(gain, own, where, candidate.details)
        if gain <= price(state, cost) + kind.least_gain(state):
            break
        share *= _GROWTH
    return result


def _block(state: AutoState, share: float) -> tuple[AutoState, np.ndarray]:
    """Cut out about `share` of the array, and say which of the first fold's cells it holds.

    Of a few random places it takes one with many withheld cells, and many observed ones left.
    """
    problem, fold, rng = state.problem, state.folds[0], state.generator(f"block {share:.0e}")
    hidden = fold.hidden
    assert hidden is not None
    shape, sides = np.array(problem.values.shape), _sides(state, share)
    places = np.column_stack(np.unravel_index(fold.cells, problem.values.shape))
    centres = places[rng.integers(len(places), size=_PLACES_TRIED)]

    def merit(index: tuple[slice, ...]) -> int:
        withheld = int(np.count_nonzero(hidden[index]))
        return min(3 * withheld, int(np.count_nonzero(problem.observed[index])) - withheld)

    corners = np.clip(centres - sides // 2, 0, shape - sides)
    index = max((tuple(map(slice, corner, corner + sides)) for corner in corners), key=merit)
    places -= [part.start for part in index]
    where = np.flatnonzero(((places >= 0) & (places < sides)).all(1))

    def cut(array: Any) -> Any:
        if not np.ndim(array):
            return array
        parts = zip(index[-array.ndim :], array.shape, strict=True)
        return np.ascontiguousarray(array[tuple(i if n > 1 else slice(1) for i, n in parts)])

    arrays = ("values", "domain", "errors", "floor", "ceiling")
    part = replace(
        problem,
        axes=tuple(axis.take(i) for axis, i in zip(problem.axes, index, strict=True)),
        start=None,
        covariates={name: cut(each) for name, each in problem.covariates.items()},
        memory={},
        **{name: cut(getattr(problem, name)) for name in arrays},
    )
    cells = np.ravel_multi_index(tuple(places[where].T), tuple(sides))
    scaling = state.scaling
    block = replace(
        state,
        problem=part,
        scaling=replace(scaling, centre=cut(scaling.centre), spread=cut(scaling.spread)),
        folds=[Fold(part, cut(hidden), cells, 0, fold.holes)],
        parent=(state, index),
    )
    return block, where


def _sides(state: AutoState, share: float) -> np.ndarray:
    """Shape a block. Time is cut last where it carries the fill, and first where maps do."""
    roles, shape = state.problem.roles, np.array(state.problem.values.shape)
    timed = np.array([role in (Role.TIME, Role.DAY) for role in roles])
    others = ~timed & np.array([role is not Role.CHANNEL for role in roles])
    needs_time = state.is_series or state.loses_frames or state.cycles
    sides, goal = shape.copy(), share * shape.prod()
    for group in (others, timed) if needs_time else (timed, others):
        while sides.prod() > goal and (sides * group).max() > _SHORTEST:
            longest = np.argmax(sides * group)
            sides[longest] = max(int(0.9 * sides[longest]), _SHORTEST)
    return sides
