"""Dense matrices from a search on any device."""

import numpy as np

from anqs_dist.bits import pack_integers
from anqs_dist.kernels.pairs import Share


def gather_matrix(device, search, determinants, n_qubits, *, parts=1):
    """Put the diagonal and every share's pairs into a dense matrix. A pair found twice counts twice."""
    packed = device.xp.asarray(pack_integers(determinants, n_qubits))
    matrix = np.diag(device.to_host(search.diagonal(packed))).astype(complex)
    index = search.index(packed)
    for share in Share().split(parts):
        for pairs in search.pairs(index, share):
            rows, cols, values = map(device.to_host, pairs)
            assert rows.dtype == cols.dtype == np.int32
            np.add.at(matrix, (rows, cols), values)
            np.add.at(matrix, (cols, rows), values.conj())
    return matrix
