// The `strings` search; search.py describes the steps. Determinants arrive as particles (see StringTables).

// A key is a residue's label in its high bits, and the determinant's row in its low `row_bits`.
__device__ inline Word label_residue(const Bits& residue, int row_bits) {
    return hash_bits(residue) >> row_bits << row_bits;
}

// One thread per determinant.
extern "C" __global__ void sum_diagonal(Index n_rows, const Word* particles, int n_qubits, double constant,
                                        const double* linear, const double* quadratic, double* energies) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    Bits rest = load_bits(particles, n_rows, row);
    double energy = 0.0;
    for (int first; (first = pop_lowest(rest)) >= 0;) {
        energy += linear[first];
        Bits later = rest;
        for (int second; (second = pop_lowest(later)) >= 0;) energy += quadratic[first * n_qubits + second];
    }
    energies[row] = constant + energy;
}

// One thread per qubit and determinant: the keys of the residues that lack this particle and, if `removed`
// is 2, a higher one. Keys whose top half lies in [low, high) are counted, and written as far as they fit.
extern "C" __global__ void emit_keys(Index n_threads, const Word* particles, Index n_rows, int row_bits,
                                     int removed, Word low, Word high, Index capacity, Word* keys, Word* count) {
    const Index thread = thread_number();
    if (thread >= n_threads) return;
    const Index row = thread % n_rows;
    const int first = (int)(thread / n_rows);
    const Bits whole = load_bits(particles, n_rows, row);
    if (!count_bits(whole & only(first))) return;

    const auto emit = [&](const Bits& residue) {
        const Word label = label_residue(residue, row_bits);
        if (label >> 32 < low || label >> 32 >= high) return;
        const Index slot = (Index)atomicAdd(count, 1ull);
        if (slot < capacity) keys[slot] = label | (Word)row;
    };
    const Bits rest = whole ^ only(first);
    if (removed == 1) return emit(rest);
    Bits later = rest ^ (rest & below(first));
    for (int second; (second = pop_lowest(later)) >= 0;) emit(rest ^ only(second));
}

// (pr|qs) over qubits.
__device__ inline double get_integral(const double* eri, Index norb, int p, int r, int q, int s) {
    if (((p ^ r) | (q ^ s)) & 1) return 0.0;
    return eri[(((p >> 1) * norb + (r >> 1)) * norb + (q >> 1)) * norb + (s >> 1)];
}

// One thread per pair within a bucket, whatever the buckets' sizes. Bucket b holds the entries from
// starts[b], sizes[b] of them, and the pairs numbered offsets[b] and up; `members` holds each entry's particles.
extern "C" __global__ void collect_pairs(Index n_threads, Index first_pair, const Index* offsets,
                                         const Index* starts, const Index* sizes, Index n_buckets,
                                         const Word* keys, const Word* members, Index n_entries, int row_bits,
                                         int removed, Index norb, const double* h1, const double* eri,
                                         const double* same_spin, const double* other_spin,
                                         int* rows, int* cols, double* values, Word* count) {
    const Index thread = thread_number();
    if (thread >= n_threads) return;
    const Index bucket = search_right(offsets, n_buckets, first_pair + thread) - 1;
    const Index number = first_pair + thread - offsets[bucket], size = sizes[bucket];

    // The entries stand in a ring, and each meets the one 1, 2, ... places on. So neighbouring threads read
    // neighbouring entries on both sides, and neighbouring pairs later add to different rows of a product.
    const Index place = number % size, across = place + 1 + number / size;
    const Index left = starts[bucket] + place, right = starts[bucket] + (across < size ? across : across - size);

    const Bits bra = load_bits(members, n_entries, left), ket = load_bits(members, n_entries, right);
    const Bits residue = bra & ket;
    Bits bra_only = bra ^ residue, ket_only = ket ^ residue;
    if (count_bits(bra_only) != removed || count_bits(ket_only) != removed) return;
    // Labels may collide. A pair counts only under the label of its own residue, and so exactly once.
    const Word row_mask = (1ull << row_bits) - 1;
    if (label_residue(residue, row_bits) != (keys[left] & ~row_mask)) return;

    const int p = pop_lowest(bra_only), q = pop_lowest(bra_only);
    const int r = pop_lowest(ket_only), s = pop_lowest(ket_only);
    const double value =
        removed == 1 ? evaluate_single({norb, h1, same_spin, other_spin}, residue, p, r)
                     : sign_double(residue, p, q, r, s) *
                           (get_integral(eri, norb, p, r, q, s) - get_integral(eri, norb, p, s, q, r));
    if (value == 0.0) return;
    const Index slot = (Index)atomicAdd(count, 1ull);
    rows[slot] = (int)(keys[left] & row_mask);
    cols[slot] = (int)(keys[right] & row_mask);
    values[slot] = value;
}
