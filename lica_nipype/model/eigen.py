"""The eigenvalues of a symmetric matrix, with only as many eigenvectors as are wanted."""

import numpy as np
from scipy.linalg import eigh_tridiagonal, eigvalsh_tridiagonal, lapack

from lica_nipype.arrays import FloatArray

_SMALL = 200
_BLOCK = 64


def leading_eigenvectors(matrix: FloatArray, count: int) -> tuple[FloatArray, FloatArray]:
    """Return every eigenvalue, largest first, and the first `count` eigenvectors as columns.

    `matrix` is overwritten. SciPy gives either all vectors or only some of the values, which for a
    long visit takes three times the time and memory of these steps.
    """
    size = len(matrix)
    if size <= max(_SMALL, 2 * count):
        values, vectors = np.linalg.eigh(matrix)
        return values[::-1], vectors[:, ::-1][:, :count]
    packed, diagonal, beside, scales, _ = lapack.dsytrd(matrix.T, 1, _BLOCK * size, overwrite_a=1)
    vectors = eigh_tridiagonal(diagonal, beside, False, "i", (size - count, size - 1))[1]
    work = _BLOCK * (count + 2 * _BLOCK)
    vectors[1:] = lapack.dormqr("L", "N", packed[1:, :-1], scales, vectors[1:], work)[0]
    return eigvalsh_tridiagonal(diagonal, beside, lapack_driver="sterf")[::-1], vectors[:, ::-1]
