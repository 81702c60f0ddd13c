// Sampled couplings; kernels/couplings.py has the method, and kernels/cpu/couplings.py draws the same ones.

constexpr Index UNIT = 1ll << 32;

__device__ inline Index draw_offset(Word key, int comb) {
    return (Index)(mix_word(key + (Word)(comb + 1) * GOLDEN) >> 32);
}

// One thread per configuration and choice of its particles i <= j; i == j stands for single excitations.
// `n_singles`, `n_fields` and `n_lists` are 0 where the operator lacks h1, the spectators' terms or doubles.
// Couplings are counted, and written as far as they fit.
extern "C" __global__ void draw_couplings(Index n_threads, const Word* particles, const Word* keys, Index n_rows,
                                          Index norb, Index n_singles, Index n_fields, Index n_lists,
                                          const double* thresholds, const double* h1, const double* same_spin,
                                          const double* other_spin, const Index* starts, const unsigned* targets,
                                          const double* elements, const Index* edges, Index capacity,
                                          int* sources, Word* reached, double* weights, int* hops, Word* count) {
    const Index thread = thread_number();
    if (thread >= n_threads) return;
    const Index row = thread % n_rows;
    const Bits whole = load_bits(particles, n_rows, row);
    int i, j;
    choose_particles(whole, (int)(thread / n_rows), i, j);
    const int n_qubits = 2 * (int)norb;
    const Bits residue = i == j ? whole ^ only(i) : whole ^ only(i) ^ only(j);
    Index point = draw_offset(keys[row], n_qubits * i + j);

    const auto emit = [&](const Bits& added, int a, double weight) {
        const Index slot = (Index)atomicAdd(count, 1ull);
        if (slot >= capacity) return;
        for (int w = 0; w < WORDS; ++w) reached[slot * WORDS + w] = residue.words[w] ^ added.words[w];
        sources[slot] = (int)row;
        weights[slot] = weight;
        hops[slot] = n_qubits * i + a;
    };

    if (i == j) {
        for (int a = i & 1; n_singles && a < n_qubits; a += 2) {
            if (count_bits(whole & only(a))) continue;
            const double sign = count_bits(residue & (below(a) ^ below(i))) & 1 ? -1.0 : 1.0;
            const double element = n_fields ? evaluate_single({norb, h1, same_spin, other_spin}, residue, i, a)
                                            : sign * h1[(i >> 1) * norb + (a >> 1)];
            const double threshold = thresholds[(i >> 1) * norb + (a >> 1)];
            const Index chance = (Index)ceil(UNIT * fmin(1.0, fabs(element) / threshold));
            if ((point -= chance) < 0) {
                point += UNIT;
                emit(only(a), a, element * UNIT / chance);
            }
        }
    } else if (n_lists) {
        const Index list = ((1 - ((i ^ j) & 1)) * norb + (i >> 1)) * norb + (j >> 1);
        const Index start = starts[list], stop = starts[list + 1];
        for (point += edges[start]; point < edges[stop]; point += UNIT) {
            const Index entry = start + search_right(edges + start, stop - start, point) - 1;
            const int a = 2 * (int)(targets[entry] >> 16) + (i & 1), b = 2 * (int)(targets[entry] & 0xFFFF) + (j & 1);
            const Bits added = only(a) ^ only(b);
            if (!count_bits(whole & added)) emit(added, a, sign_double(residue, a, b, i, j) * elements[entry]);
        }
    }
}
