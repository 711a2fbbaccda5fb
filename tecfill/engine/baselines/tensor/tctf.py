"""TCTF: completion by t-product factors (Zhou, Lu, Lin and Zhang, 2018).

It is SRTFTV without total variation, and runs on the same code.
"""

from tecfill.engine.papers.srtftv import TctfParameters as Parameters
from tecfill.engine.papers.srtftv import solve

__all__ = ["Parameters", "solve"]
