"""TMac: low-rank factorisations of all unfoldings at once (Xu, Hao, Yin and Su, 2015).

It is SMF-LRTC without the two smoothness terms, and runs on the same code.
"""

from tecfill.engine.papers.smf_lrtc import TmacParameters as Parameters
from tecfill.engine.papers.smf_lrtc import solve

__all__ = ["Parameters", "solve"]
