"""The order in which a batch with --context is filled, so that there is no jump between files.

Of two consecutive files, usually days, the one that is filled later is adjusted to join the other's
output. So every second day is filled first and the rest afterwards, each wave in parallel. A day
that cron adds later leaves all earlier outputs unchanged.
"""

from __future__ import annotations

import bisect
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tecfill.steps.batch.resuming import Finished, finished_besides
from tecfill.steps.fill.context import Context, Span, reaches
from tecfill.steps.fill.request import Request


@dataclass(eq=False)
class _Day:
    """One dated file. `index` is that of its request, or None if an earlier run filled it."""

    span: Span
    input: Path | None
    output: Path
    index: int | None
    finished: Finished | None


class Calendar:
    """The files of a batch and of its output folder, ordered by the times in their data.

    `done` has the requests that are up to date, and `spans` the times of the others.
    """

    def __init__(
        self,
        requests: Sequence[Request],
        done: Mapping[int, Finished],
        spans: Mapping[int, Span | None],
        hours: float,
    ) -> None:
        self._requests, self._hours = requests, hours
        days = [
            _Day(span, request.inputs[0], request.output, index, done.get(index))
            for index, request in enumerate(requests)
            if (span := done[index].span if index in done else spans.get(index))
        ]
        others = finished_besides(requests) if len(done) < len(requests) else ()
        days += [
            _Day(each.span, each.input, each.output, None, each) for each in others if each.span
        ]
        self._days = sorted(days, key=lambda day: (day.span, day.output))
        self._starts = [day.span[0] for day in self._days]
        self._longest = max((day.span[1] - day.span[0] for day in days), default=0)
        self._by_index = {day.index: day for day in days if day.index is not None}

    def reopen_unjoined(self) -> list[int]:
        """Mark as unfinished, and return, the requests that do not join the day before.

        This happens when two separate runs fill consecutive days at the same time.
        """
        found = []
        for day in self._by_index.values():
            for before in self._adjacent(day)[0]:
                if not (day.finished and before.finished):
                    continue
                if before.output.name not in day.finished.continued and (
                    day.output.name not in before.finished.continued
                ):
                    day.finished = None
                    found.append(day.index)
        return [index for index in found if index is not None]

    def waves(self, due: Sequence[int]) -> list[list[int]]:
        """Group the `due` requests into waves, none of which holds two consecutive files."""
        wave_of = {index: 0 for index in due if index not in self._by_index}
        waiting = set(due)
        for day in self._days:
            if day.index in waiting:
                taken = {
                    wave_of.get(o.index)
                    for side in self._adjacent(day)
                    for o in side
                    if o.index is not None
                }
                wave_of[day.index] = next(n for n in itertools.count() if n not in taken)
        return [[i for i in due if wave_of[i] == wave] for wave in sorted(set(wave_of.values()))]

    def request(self, index: int) -> Request:
        """Return a request with its context: neighbours' inputs, and the outputs it must join."""
        day = self._by_index.get(index)
        if day is None:
            return self._requests[index]
        inputs = tuple(other.input for other in self._near(day) if other.input)
        outputs = tuple(o.output for side in self._adjacent(day) for o in side if o.finished)
        return replace(self._requests[index], context=Context(self._hours, inputs, outputs))

    def mark_filled(self, index: int) -> None:
        """Record that a request has been filled, so that later neighbours join its output."""
        if (day := self._by_index.get(index)) is not None:
            day.finished = Finished(day.input, day.output, day.span, frozenset())

    def _near(self, day: _Day) -> list[_Day]:
        reach = self._longest + 3600 * self._hours + 1
        first = bisect.bisect(self._starts, day.span[0] - reach)
        last = bisect.bisect(self._starts, day.span[1] + reach)
        return [o for o in self._days[first:last] if reaches(o.span, day.span, self._hours)]

    def _adjacent(self, day: _Day) -> tuple[list[_Day], list[_Day]]:
        """Return the nearest earlier and the nearest later file, each as a list of one or none."""
        near = self._near(day)
        before = [o for o in near if o.span[0] < day.span[0] and o.span[1] < day.span[1]]
        after = [o for o in near if o.span[0] > day.span[0] and o.span[1] > day.span[1]]
        return before[-1:], after[:1]
