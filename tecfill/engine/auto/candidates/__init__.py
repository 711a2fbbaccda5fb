"""The models among which `auto` chooses, besides the kriging that suits the array."""

from tecfill.engine.auto.candidate import Candidate
from tecfill.engine.auto.candidates.adaptive import Adaptive
from tecfill.engine.auto.candidates.background import Background
from tecfill.engine.auto.candidates.baselines import Linear, Seasonal, Trend
from tecfill.engine.auto.candidates.boosting import Boosting
from tecfill.engine.auto.candidates.drivers import Drivers
from tecfill.engine.auto.candidates.field_spectrum import FieldSpectrum
from tecfill.engine.auto.candidates.guided import Guided
from tecfill.engine.auto.candidates.kriging import Kriging
from tecfill.engine.auto.candidates.local import Analogues, Autoregression, Neighbours
from tecfill.engine.auto.candidates.low_rank import LowRank
from tecfill.engine.auto.candidates.motion import Motion
from tecfill.engine.auto.candidates.patterns import Patterns
from tecfill.engine.auto.candidates.regression import Regression
from tecfill.engine.auto.candidates.spectrum import Spectrum
from tecfill.engine.auto.candidates.tensor import Multiway, Tensor

CANDIDATES: tuple[type[Candidate], ...] = (
    Linear,
    Seasonal,
    Trend,
    LowRank,
    Tensor,
    Multiway,
    Spectrum,
    Autoregression,
    Analogues,
    Neighbours,
    Drivers,
    Regression,
    Guided,
    Patterns,
    FieldSpectrum,
    Motion,
    Adaptive,
    Background,
    Boosting,
)
NAMES = (Kriging.name, *(kind.name for kind in CANDIDATES))
