// Heat-bath couplings that leave a state; heat_bath.py describes the steps.

// One thread per determinant: the XOR of its set qubits' keys.
extern "C" __global__ void compute_keys(Index n_rows, const Word* determinants, const Word* qubit_keys,
                                        Word* keys) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    Bits rest = load_bits(determinants, n_rows, row);
    Word key = 0;
    for (int qubit; (qubit = pop_lowest(rest)) >= 0;) key ^= qubit_keys[qubit];
    keys[row] = key;
}

// `n_lanes` threads per determinant and choice of its particles i <= j; i == j stands for single excitations.
// The lanes read neighbouring entries of that choice's list (see ExcitationLists), each until one is too weak.
// Terms that lead to a hash in [low, high) are counted, and written as far as they fit.
extern "C" __global__ void emit_terms(Index n_threads, int n_lanes, const Word* particles, const Word* keys,
                                      const double* strengths, Index n_rows, double threshold,
                                      const Word* qubit_keys, Word multiplier, Word low, Word high, Index norb,
                                      const double* h1, const double* same_spin, const double* other_spin,
                                      const Index* starts, const unsigned* targets, const double* elements,
                                      const double* single_bounds, Index capacity, Word* reached, int* sources,
                                      double* values, Word* count) {
    const Index thread = thread_number();
    if (thread >= n_threads) return;
    const int lane = (int)(thread % n_lanes);
    const Index row = thread / n_lanes % n_rows;
    if (strengths[row] == 0.0) return;
    const double limit = threshold / strengths[row];

    const Bits whole = load_bits(particles, n_rows, row);
    int i, j;
    choose_particles(whole, (int)(thread / n_lanes / n_rows), i, j);
    if (j < 0) return;
    const Bits residue = i == j ? whole ^ only(i) : whole ^ only(i) ^ only(j);
    const Word residue_key = keys[row] ^ qubit_keys[i] ^ (i == j ? 0 : qubit_keys[j]);

    const auto is_wanted = [&](const Bits& added, Word added_key) {
        const Word key = residue_key ^ added_key, hash = (key + (key << 32 | key >> 32)) * multiplier >> 32;
        return low <= hash && hash < high && !count_bits(whole & added);
    };
    const auto emit = [&](const Bits& added, double value) {
        const Index slot = (Index)atomicAdd(count, 1ull);
        if (slot >= capacity) return;
        for (int w = 0; w < WORDS; ++w) reached[slot * WORDS + w] = residue.words[w] ^ added.words[w];
        sources[slot] = (int)row;
        values[slot] = value;
    };

    if (i == j) {
        for (int orbital = lane; orbital < norb; orbital += n_lanes) {
            const int a = 2 * orbital + (i & 1);
            if (single_bounds[(i >> 1) * norb + orbital] <= limit || !is_wanted(only(a), qubit_keys[a])) continue;
            const double value = evaluate_single({norb, h1, same_spin, other_spin}, residue, a, i);
            if (fabs(value) > limit) emit(only(a), value);
        }
        return;
    }
    const Index list = ((1 - ((i ^ j) & 1)) * norb + (i >> 1)) * norb + (j >> 1), end = starts[list + 1];
    for (Index entry = starts[list] + lane; entry < end && fabs(elements[entry]) > limit; entry += n_lanes) {
        const int a = 2 * (int)(targets[entry] >> 16) + (i & 1), b = 2 * (int)(targets[entry] & 0xFFFF) + (j & 1);
        const Bits added = only(a) ^ only(b);
        if (is_wanted(added, qubit_keys[a] ^ qubit_keys[b]))
            emit(added, sign_double(residue, a, b, i, j) * elements[entry]);
    }
}
