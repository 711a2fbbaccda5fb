"""Cholesky's factor and the inverse of a positive definite matrix, without holding the GIL.

scipy's wrappers of LAPACK hold it, numpy has no inverse from a factor, and numba needs seconds to
compile a call to either. So the routines that scipy exports for Cython are called through ctypes.
"""

from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack


def factorise(matrix: np.ndarray) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, and say whether there is one."""
    return _in_place("dpotrf", matrix) and bool(np.isfinite(matrix.diagonal()).all())


def invert_factorised(matrix: np.ndarray) -> None:
    """Overwrite the factor in the lower triangle with that triangle of the matrix's inverse."""
    _in_place("dpotri", matrix)


def _in_place(name: str, matrix: np.ndarray) -> bool:
    """Run a routine on the lower triangle, which is the upper one in Fortran's order."""
    if matrix.dtype != np.float64 or not matrix.flags.carray or matrix.shape != matrix.T.shape:
        raise ValueError("LAPACK needs a square, contiguous and writable matrix of float64")
    size, status = ctypes.byref(ctypes.c_int(len(matrix))), ctypes.c_int()
    _routine(name)(b"U", size, matrix.ctypes.data, size, ctypes.byref(status))
    return status.value == 0


@cache
def _routine(name: str) -> Callable[..., None]:
    capsule, api = cython_lapack.__pyx_capi__[name], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", api)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 5)(address(capsule, label(capsule)))
