"""The parameter values of `--preset paper`, which runs each method as its paper prints it.

They are plain values, so listing them imports no numerical library. docs/methods.md says where a
paper is silent, and what is assumed there.
"""

from __future__ import annotations

from typing import Any

# Algorithm 1, with the weights of the storm day in Table 1.
VISTA: dict[str, Any] = {
    "solver": "als",
    "final_shrinkage": True,
    "rank_weight": 0.9,
    "temporal_weight": 0.2,
    "auxiliary_weight": 0.021,
    "tolerance": 1e-5,
}
# Algorithms 1 and 2, with section V's rank and scales for the kind of data. A value of None is
# chosen by the kind of data.
GLSKF: dict[str, Any] = {
    "rank": None,
    "global_weight": 20.0,
    "local_weight": None,
    "warm_up": 20,
    "scaling": "none",
    "usual_scales": "paper",
    "start": "small",
    "balance": False,
    "factor_solver": "plain",
    "normalise_channels": False,
}
# Algorithm 1, with the settings of section 4. Those not named here are the defaults already.
SMF_LRTC: dict[str, Any] = {
    "scaling": "maximum",
    "start": "random",
    "momentum": 0.0,
    "framelet_steps": 5,
    "keep_multipliers": False,
    "shrink_low_pass": True,
    "variation_penalty": 1.0,
    "stopping_rule": "relative",
    "tolerance": 2e-4,
}
# The algorithm of section 4.1, with the settings of section 5.
SRTFTV: dict[str, Any] = {
    "solver": "printed",
    "scaling": "none",
    "ratio_weight": 10.0,
    "rounding": 0.0,
    "left_proximal_weight": 10.0,
    "proximal_weight": 5e-6,
    "lost_days": "model",
    "max_iterations": 200,
}
SRTFTV_ON_LOST_DAYS = SRTFTV | {"ratio_weight": 0.01, "left_proximal_weight": 5e-6}
# Algorithm 1. Section III-B's lambda and tau are the defaults already.
ISVD: dict[str, Any] = {"solver": "printed", "tolerance": 1e-6, "max_iterations": 5000}
