"""The two obvious methods, always scored so that the report can give a margin over them."""

from __future__ import annotations

from tecfill.engine.auto.candidate import Candidate, Fill
from tecfill.engine.auto.study import Fold, Study
from tecfill.engine.numerics.cycles import seasonal_part
from tecfill.engine.numerics.interpolation import fill_linearly
from tecfill.engine.numerics.lines import GridLines
from tecfill.engine.numerics.timeline import bridge

_SECONDS_PER_CELL = 2e-7


class Baseline(Candidate):
    """Cheap, but on a large array not cheap enough to run whole where it does not gain."""

    baseline = parallel = copies_observations = True
    block_seconds = 0.5

    @classmethod
    def cost(cls, study: Study) -> float:
        """Counted tenfold, as it seldom wins on a large array."""
        return 10 * _SECONDS_PER_CELL * study.problem.values.size


class Linear(Baseline):
    """The method `linear`."""

    name = "linear"

    @classmethod
    def suits(cls, study: Study) -> bool:
        """Every array."""
        return True

    def fill(self, fold: Fold) -> Fill:
        """Lines between the observations, along every ordered axis."""
        return Fill(fill_linearly(fold.training.values, GridLines(fold.whole.axes)))


class Seasonal(Baseline):
    """The method `seasonal`."""

    name = "seasonal"

    @classmethod
    def suits(cls, study: Study) -> bool:
        """Arrays with a cycle; without one it is `linear`."""
        return bool(study.cycles)

    def fill(self, fold: Fold) -> Fill:
        """The mean at the same phase, plus a line through what that leaves."""
        timeline = self.study.timeline
        assert timeline is not None
        series = timeline.forward(fold.training.values)
        cycles = seasonal_part(series, self.study.cycles)
        return Fill(timeline.backward(cycles + bridge(series - cycles)))
