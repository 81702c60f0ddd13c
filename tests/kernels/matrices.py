"""Dense matrices and external sums from a search on any device."""

import numpy as np

from anqs_dist.bits import pack_integers, unpack_integers
from anqs_dist.kernels.external import HASHES, Terms, compute_hashes, draw_qubit_keys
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


def sum_external(
    device, search, determinants, coefficients, n_qubits, *, threshold=0.0, hashes=range(HASHES)
):
    """Return {determinant: sum of its terms} for the external determinants that a search reaches."""
    xp = device.xp
    state = Terms(xp.asarray(pack_integers(determinants, n_qubits)), xp.asarray(coefficients))
    sums, found = search.make_sums(state.determinants.shape[1]), {}
    sums.add(Terms(state.determinants, xp.full_like(state.values, np.nan)))
    for terms in search.iterate_terms(state, threshold=threshold, salt=3, hashes=hashes):
        sums.add(terms)
    for chunk in sums.read():
        words, values = map(device.to_host, chunk)
        assert set(compute_hashes(words, draw_qubit_keys(n_qubits, 3), np) < hashes.stop) <= {True}
        for determinant, value in zip(unpack_integers(words), values, strict=True):
            assert determinant not in found
            found[determinant] = value
    return found
