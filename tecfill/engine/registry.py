"""The registry of methods, by name. Listing them imports no numerical library."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import TYPE_CHECKING, Any

from tecfill.engine.papers import presets
from tecfill.errors import UsageError

if TYPE_CHECKING:
    from tecfill.engine.problem import Problem, Solution

DEFAULT_METHOD = "auto"


@dataclass(frozen=True)
class Method:
    """One method: a module with a `Parameters` dataclass and `solve(problem, parameters)`.

    bytes_per_cell  the peak memory of a whole run over the number of cells, as measured
    error_bars      its solutions have a `std`
    package         the module's folder in the engine; a hyphen in the name is an underscore there
    citation        the paper that a user of the method should cite; empty if there is none
    presets         named sets of parameters, which those that the user sets override
    fixed_bytes     memory that it takes whatever the size, beyond Python and numpy: libraries and
                    buffers
    """

    name: str
    summary: str
    bytes_per_cell: int
    error_bars: bool = False
    package: str = ""
    citation: str = ""
    presets: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)
    fixed_bytes: int = 0

    @property
    def module_name(self) -> str:
        """The dotted name of the module that implements the method."""
        parts = ["tecfill.engine", self.package, self.name.replace("-", "_")]
        return ".".join(filter(None, parts))

    @property
    def parameters(self) -> type:
        """The dataclass of the method's settings. Reading it imports the method."""
        return import_module(self.module_name).Parameters

    def preset(self, name: str) -> dict[str, Any]:
        """Return a preset's parameters, or raise a UsageError that says which methods have it."""
        if name not in self.presets:
            others = [method.name for method in METHODS.values() if name in method.presets]
            known = sorted({each for method in METHODS.values() for each in method.presets})
            remedy = (
                f"Use it with --method {', '.join(others)}, or leave out --preset."
                if others
                else f"The presets: {', '.join(known)}."
            )
            raise UsageError(f"{self.name} has no preset {name!r}. {remedy}")
        return dict(self.presets[name])

    def solve(self, problem: Problem, parameters: Any) -> Solution:
        """Run the method. `parameters` is an instance of `self.parameters`."""
        return import_module(self.module_name).solve(problem, parameters)


_VISTA = (
    "H. Sun, Z. Hua, J. Ren, S. Zou, Y. Sun and Y. Chen, Matrix completion methods for the total "
    "electron content video reconstruction, Annals of Applied Statistics 16(3), 1333-1358, 2022"
)

METHODS = {
    method.name: method
    for method in (
        Method(
            "auto",
            "the blend that does best on your data, with error bars; no tuning",
            130,
            error_bars=True,
            fixed_bytes=180_000_000,
        ),
        Method(
            "vista",
            "low rank per frame, smooth in time, guided by spherical harmonics",
            80,
            package="papers",
            citation=_VISTA,
            presets={"paper": presets.VISTA},
        ),
        Method(
            "glskf",
            "a smooth low-rank part plus a locally correlated part",
            80,
            package="papers",
            citation="M. Lei and L. Sun, Generalized least squares kernelized tensor "
            "factorization, arXiv:2412.07041, 2024",
            presets={"paper": presets.GLSKF},
        ),
        Method(
            "smf-lrtc",
            "low-rank unfoldings with smooth factors",
            120,
            package="papers",
            citation="Y.-B. Zheng, T.-Z. Huang, T.-Y. Ji, X.-L. Zhao, T.-X. Jiang and T.-H. Ma, "
            "Low-rank tensor completion via smooth matrix factorization, Applied Mathematical "
            "Modelling 70, 677-695, 2019",
            presets={"paper": presets.SMF_LRTC},
        ),
        Method(
            "srtftv",
            "t-product factors with total variation along both time axes",
            145,
            package="papers",
            citation="G. Yu, L. Wang, S. Wan, L. Qi and Y. Xu, Tensor factorization with total "
            "variation for internet traffic data imputation, Pacific Journal of Optimization, 2021",
            presets={"paper": presets.SRTFTV, "paper-days": presets.SRTFTV_ON_LOST_DAYS},
        ),
        Method(
            "isvd",
            "the singular value decomposition of an incomplete matrix",
            60,
            package="papers",
            citation="K. Cho and N. Reyhani, An iterative algorithm for singular value "
            "decomposition on noisy incomplete matrices, International Joint Conference on Neural "
            "Networks, 2012",
            presets={"paper": presets.ISVD},
        ),
        Method(
            "softimpute",
            "nuclear-norm completion of each frame",
            80,
            package="baselines.matrix",
            citation="T. Hastie, R. Mazumder, J. D. Lee and R. Zadeh, Matrix completion and "
            "low-rank SVD via fast alternating least squares, Journal of Machine Learning Research "
            "16, 3367-3402, 2015",
        ),
        Method(
            "svt",
            "singular value thresholding",
            130,
            package="baselines.matrix",
            citation="J.-F. Cai, E. J. Candes and Z. Shen, A singular value thresholding algorithm "
            "for matrix completion, SIAM Journal on Optimization 20, 1956-1982, 2010",
        ),
        Method(
            "fpca",
            "fixed-point continuation for the nuclear norm",
            70,
            package="baselines.matrix",
            citation="S. Ma, D. Goldfarb and L. Chen, Fixed point and Bregman iterative methods "
            "for matrix rank minimization, Mathematical Programming 128, 321-353, 2011",
        ),
        Method(
            "halrtc",
            "the sum of the nuclear norms of all unfoldings",
            120,
            package="baselines.tensor",
            citation="J. Liu, P. Musialski, P. Wonka and J. Ye, Tensor completion for estimating "
            "missing values in visual data, IEEE Transactions on Pattern Analysis and Machine "
            "Intelligence 35(1), 208-220, 2013",
        ),
        Method(
            "tnn",
            "the tensor nuclear norm of the t-SVD",
            90,
            package="baselines.tensor",
            citation="Z. Zhang, G. Ely, S. Aeron, N. Hao and M. Kilmer, Novel methods for "
            "multilinear data completion and de-noising based on tensor-SVD, IEEE Conference on "
            "Computer Vision and Pattern Recognition, 3842-3849, 2014",
        ),
        Method(
            "tmac",
            "low-rank unfoldings: smf-lrtc without smoothness",
            70,
            package="baselines.tensor",
            citation="Y. Xu, R. Hao, W. Yin and Z. Su, Parallel matrix factorization for low-rank "
            "tensor completion, Inverse Problems and Imaging 9(2), 601-624, 2015",
        ),
        Method(
            "tctf",
            "t-product factors: srtftv without total variation",
            120,
            package="baselines.tensor",
            citation="P. Zhou, C. Lu, Z. Lin and C. Zhang, Tensor factorization for low-rank "
            "tensor completion, IEEE Transactions on Image Processing 27, 1152-1163, 2018",
        ),
        Method(
            "cp-wopt",
            "a CP decomposition fitted to the observed cells",
            70,
            package="baselines.tensor",
            citation="E. Acar, D. M. Dunlavy, T. G. Kolda and M. Morup, Scalable tensor "
            "factorizations for incomplete data, Chemometrics and Intelligent Laboratory Systems "
            "106, 41-56, 2011",
        ),
        Method(
            "spc",
            "a CP decomposition of high rank with smooth components",
            80,
            package="baselines.tensor",
            citation="T. Yokota, Q. Zhao and A. Cichocki, Smooth PARAFAC decomposition for "
            "tensor completion, IEEE Transactions on Signal Processing 64(20), "
            "5423-5436, 2016",
        ),
        Method(
            "trmf",
            "matrix factors that are autoregressive in time",
            95,
            package="baselines.matrix",
            citation="H.-F. Yu, N. Rao and I. S. Dhillon, Temporal regularized matrix "
            "factorization for high-dimensional time series prediction, Advances in "
            "Neural Information Processing Systems 29, 2016",
        ),
        Method(
            "grals",
            "CP factors that are smooth along axes and on a graph",
            70,
            package="baselines.tensor",
            citation="N. Rao, H.-F. Yu, P. Ravikumar and I. S. Dhillon, Collaborative "
            "filtering with graph information: consistency and scalable methods, "
            "Advances in Neural Information Processing Systems, 2107-2115, 2015",
        ),
        Method(
            "srmf",
            "matrix factors, smooth in time and tied to similar series",
            110,
            package="baselines.matrix",
            citation="M. Roughan, Y. Zhang, W. Willinger and L. Qiu, Spatio-temporal "
            "compressive sensing and Internet traffic matrices (extended version), "
            "IEEE/ACM Transactions on Networking 20, 662-676, 2012",
        ),
        Method(
            "sttc",
            "CP factors, smooth in time and tied to similar series",
            110,
            package="baselines.tensor",
            citation="H. Zhou, D. Zhang, K. Xie and Y. Chen, Spatio-temporal tensor completion "
            "for imputing missing Internet traffic data, IEEE International "
            "Performance Computing and Communications Conference, 1-7, 2015",
        ),
        Method(
            "tctf-tvt",
            "t-product factors with total variation and a ridge",
            150,
            package="baselines.tensor",
            citation="X.-L. Lin, M. K. Ng and X.-L. Zhao, Tensor factorization with total "
            "variation and Tikhonov regularization for low-rank tensor completion in "
            "imaging data, Journal of Mathematical Imaging and Vision 62, 900-918, "
            "2020",
        ),
        Method(
            "mf-tv",
            "tmac with total variation on one factor's pictures",
            110,
            package="baselines.tensor",
            citation="T.-Y. Ji, T.-Z. Huang, X.-L. Zhao, T.-H. Ma and G. Liu, Tensor "
            "completion using total variation and low-rank matrix factorization, "
            "Information Sciences 326, 243-257, 2016",
        ),
        Method(
            "lrtc-tv",
            "halrtc plus the total variation of each frame",
            135,
            package="baselines.tensor",
            citation="X. Li, Y. Ye and X. Xu, Low-rank tensor completion with total variation "
            "for visual data inpainting, AAAI Conference on Artificial Intelligence, "
            "2210-2216, 2017",
        ),
        Method(
            "dineof",
            "leading EOFs, as many as predict withheld cells best",
            110,
            package="baselines.matrix",
            citation="J.-M. Beckers and M. Rixen, EOF calculations and data filling from "
            "incomplete oceanographic datasets, Journal of Atmospheric and Oceanic "
            "Technology 20(12), 1839-1856, 2003",
        ),
        Method(
            "lrtc-tnn",
            "halrtc that leaves each unfolding's largest singular values unshrunk",
            120,
            package="baselines.tensor",
            citation="X. Chen, J. Yang and L. Sun, A nonconvex low-rank tensor completion model "
            "for spatiotemporal traffic data imputation, Transportation Research Part C 117, "
            "102673, 2020",
        ),
        Method(
            "seasonal",
            "the mean at the same phase of the series' cycle",
            55,
            package="baselines.plain",
        ),
        Method(
            "sh",
            "spherical harmonics fitted to each frame",
            40,
            package="baselines.plain",
            citation=_VISTA,
        ),
        Method("nearest", "the nearest observed cell", 50, package="baselines.plain"),
        Method("linear", "linear interpolation", 55, package="baselines.plain"),
    )
}


def find_method(name: str) -> Method:
    """Return the method of that name, or raise a UsageError that lists all methods."""
    if name not in METHODS:
        raise UsageError(f"There is no method {name!r}. Choose from: {', '.join(METHODS)}.")
    return METHODS[name]
