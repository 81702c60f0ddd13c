// The matrix of total spin; kernels/spin.py is its readable twin.

// Two bits an orbital: its number of electrons.
__device__ inline Bits find_configuration(Bits bits) {
    for (int w = 0; w < WORDS; ++w) bits.words[w] = (bits.words[w] & SPIN_UP) + (bits.words[w] >> 1 & SPIN_UP);
    return bits;
}

// One thread per determinant.
extern "C" __global__ void sum_spin_diagonal(Index n_rows, const Word* determinants, double* diagonal) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    const Bits whole = load_row(determinants, row);
    const int excess = count_bits(of_spin(whole, 0)) - count_bits(of_spin(whole, 1));
    diagonal[row] = 0.25 * excess * excess + 0.5 * count_bits(of_spin(find_configuration(whole), 0));
}

// One thread per determinant: the key of its spatial configuration, if this part owns that.
extern "C" __global__ void emit_configurations(Index n_rows, Index row_bits, KEY_LIST, const Word* determinants,
                                               Index part, Index parts) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    const Bits configuration = find_configuration(load_row(determinants, row));
    Word hash = GOLDEN;  // As in hash_rows.
    for (int w = 0; w < WORDS; ++w) hash = mix_word(hash ^ configuration.words[w]);
    const KeyList list{low, high, capacity, keys, counters};
    const Word label = make_label(configuration, row_bits);
    if ((Index)((hash >> 32) * (Word)parts >> 32) == part && list.takes(label)) list.add(label, row);
}

// One thread per pair within a bucket: 1 if the two differ by a swap of two opposite spins.
extern "C" __global__ void collect_swaps(Index n_threads, BUCKETS, ELEMENTS, const Word* determinants) {
    RowPair pair;
    if (!find_rows(GET_BUCKETS, n_threads, pair)) return;
    const Bits bra = load_row(determinants, pair.row), ket = load_row(determinants, pair.col), moved = bra ^ ket;
    if (count_bits(find_configuration(bra) ^ find_configuration(ket))) return;
    if (count_bits(moved) == 4 && count_bits(of_spin(moved & bra, 0)) == 1)
        add_element(counters, pair, 1.0, n_before, rows, cols, values);
}
