"""Holes in a map filled by diffusion that stops at the edges of other maps.

Each cell is tied to its eight neighbours, less where a guide steps between them (as in Levin,
Lischinski and Weiss, 2004). With the graph Laplacian L of those ties, and its diagonal D, the fill
minimises

    u' L u + stiffness * u' L D^-1 L u

The second term carries slopes into a hole, so without a guide this is a spline in tension.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

_NEIGHBOURS = ((0, 1), (1, 0), (1, 1), (1, -1), (0, -1), (-1, 0), (-1, -1), (-1, 1))
_WEAKEST = 1e-4  # tie across an edge, so that an enclosed patch still takes the nearest values
_ANCHOR = 1e-9  # the pull of the first guess, which decides only where no tie leads to data


def diffuse(
    maps: np.ndarray,
    unknown: np.ndarray,
    inside: np.ndarray,
    guides: Sequence[np.ndarray],
    stiffness: float,
) -> np.ndarray:
    """Return the values of the `unknown` cells, as (map, cell), by one sparse factorisation.

    maps     as (map, row, column), with a first guess in the unknown cells
    inside   the cells that take part, as (row, column); nothing flows through the others
    guides   as (row, column), in units of the step that weakens a tie by e; NaN where unknown
    """
    from scipy import sparse
    from scipy.sparse.linalg import splu

    near = ndimage.maximum_filter(unknown, 3) & inside if stiffness else unknown
    width = unknown.shape[1] + 2
    cells = np.flatnonzero(np.pad(near, 1))
    others = cells[:, None] + [down * width + across for down, across in _NEIGHBOURS]
    squares = np.zeros(others.shape)
    for guide in guides:
        padded = np.pad(guide, 1).ravel()
        squares += np.nan_to_num((padded[others] - padded[cells, None]) ** 2)
    ties = (np.exp(-np.sqrt(squares)) + _WEAKEST) / np.sum(np.square(_NEIGHBOURS), 1)
    ties *= np.pad(inside, 1).ravel()[others]
    degrees = ties.sum(1)
    entries, columns = np.column_stack([degrees, -ties]), np.column_stack([cells, others])
    laplacian = sparse.csr_array(
        (entries.ravel(), columns.ravel(), 9 * np.arange(len(cells) + 1)),
        (len(cells), (len(unknown) + 2) * width),
    )

    holes, is_hole = np.flatnonzero(np.pad(unknown, 1)), unknown[near]
    flows = laplacian @ np.pad(maps, ((0, 0), (1, 1), (1, 1))).reshape(len(maps), -1).T
    response = laplacian[:, holes]
    system, pull = response[is_hole], flows[is_hole]
    if stiffness:
        bending = (sparse.diags_array(stiffness / (degrees + _ANCHOR)) @ response).T
        system, pull = system + bending @ response, pull + bending @ flows
    system = (system + _ANCHOR * sparse.eye_array(len(holes))).tocsc()
    factors = splu(system, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return maps[:, unknown] - factors.solve(pull).T
