// Coupled pairs by their residues; search.py has the idea. `frame` holds two rows: the word to XOR with a
// determinant to get its particles (see StringTables), and the particles of the reference determinant.

__device__ inline Bits load_particles(const Word* determinants, Index row, const Word* frame) {
    return load_row(determinants, row) ^ load_row(frame, 0);
}

// The slot of a task (see partition.py).
__device__ inline Index find_slot(const Bits& string, bool is_opposite, const Word* frame, Index n_slots) {
    const Word excited = hash_bits(string ^ (string & load_row(frame, 1))) >> 32;
    const Index family = (Index)(excited * (Word)(n_slots / FAMILY_SLOTS) >> 32);
    return family * FAMILY_SLOTS + 2 * (Index)(hash_bits(string) % (FAMILY_SLOTS / 2)) + is_opposite;
}

// One part's claim on the pairs in which from `fewest` to `most` particles move. The slots start at `line`.
struct Claim {
    const Word *determinants, *frame;
    const Index* line;
    Index n_slots, part, parts, halved, fewest, most;
};

#define CLAIM const Word* determinants, const Word* frame, const Index* line, Index n_slots, Index part, \
              Index parts, Index halved, Index fewest, Index most
#define GET_CLAIM Claim{determinants, frame, line, n_slots, part, parts, halved, fewest, most}

// Positive if a set is the larger of itself and its mirror image (see spin_flip.py), and 0 if they are equal.
__device__ inline int compare_spins(const Bits& bits) {
    int order = 0;
    for (int w = 0; w < WORDS; ++w) {
        const Word up = bits.words[w] & SPIN_UP, down = bits.words[w] >> 1 & SPIN_UP;
        if (up != down) order = down > up ? 1 : -1;
    }
    return order;
}

// Whether the part owns the bucket of what is left when `removed` is taken out of a determinant.
__device__ inline bool owns(const Claim& claim, const Bits& residue, const Bits& removed) {
    const bool moves_up = count_bits(of_spin(removed, 0)), moves_down = count_bits(of_spin(removed, 1));
    if (claim.halved && moves_up && (!moves_down || compare_spins(residue) < 0)) return false;
    if (claim.parts == 1) return true;
    const Index slot = find_slot(of_spin(residue, !moves_down), moves_up && moves_down, claim.frame, claim.n_slots);
    const Index start = claim.line[slot], length = claim.line[slot + 1] - start;
    const Index second_hash = (Index)(hash_bits(residue) % SECOND_HASHES);
    return (int)((start + length * second_hash / SECOND_HASHES) >> CELL_BITS) % (int)claim.parts == claim.part;
}

// One thread per determinant: the slots of its tasks, in an array of shape (n_up + 2, n_rows).
extern "C" __global__ void list_slots(Index n_rows, const Word* determinants, const Word* frame, Index n_up,
                                      Index n_slots, int* slots) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    const Bits whole = load_particles(determinants, row, frame), up = of_spin(whole, 0);
    slots[row] = (int)find_slot(up, false, frame, n_slots);
    slots[n_rows + row] = (int)find_slot(of_spin(whole, 1), false, frame, n_slots);
    Bits rest = up;
    for (int place = 0; place < n_up; ++place) {
        const int qubit = pop_lowest(rest);
        slots[(2 + place) * n_rows + row] = (int)find_slot(qubit < 0 ? up : up ^ only(qubit), true, frame, n_slots);
    }
}

// One thread per determinant: a quadratic form in the qubits in which it differs from the reference.
extern "C" __global__ void sum_diagonal(Index n_rows, const Word* determinants, const Word* reference,
                                        Index n_qubits, double constant, const double* linear,
                                        const double* quadratic, double* energies) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    Bits rest = load_row(determinants, row) ^ load_row(reference, 0);
    double energy = 0.0;
    for (int first; (first = pop_lowest(rest)) >= 0;) {
        energy += linear[first];
        Bits later = rest;
        for (int second; (second = pop_lowest(later)) >= 0;) energy += quadratic[first * n_qubits + second];
    }
    energies[row] = constant + energy;
}

// One thread per qubit and determinant: the keys of the residues that lack this particle, or it and a higher one.
extern "C" __global__ void emit_keys(Index n_threads, Index n_rows, Index row_bits, KEY_LIST, CLAIM) {
    const Index thread = thread_number();
    if (thread >= n_threads) return;
    const Index row = thread % n_rows;
    const int first = (int)(thread / n_rows);
    const Bits whole = load_particles(determinants, row, frame);
    if (!count_bits(whole & only(first))) return;

    const KeyList list{low, high, capacity, keys, counters};
    const auto emit = [&](const Bits& residue) {
        const Word label = make_label(residue, row_bits);
        if (list.takes(label) && owns(GET_CLAIM, residue, whole ^ residue)) list.add(label, row);
    };
    const Bits rest = whole ^ only(first);
    if (fewest == 1) emit(rest);
    Bits later = rest ^ (rest & below(first));
    for (int second; most == 2 && (second = pop_lowest(later)) >= 0;) emit(rest ^ only(second));
}

// Rows residue + p + q and residue + r + s of the batch, with p < q and r < s. In a single, q and s are -1.
struct Pair : RowPair {
    Bits residue;
    int p, q, r, s;
};

// Return whether this thread has a pair that counts here.
__device__ inline bool find_pair(const Buckets& buckets, const Claim& claim, Index n_threads, Pair& pair) {
    if (!find_rows(buckets, n_threads, pair)) return false;
    const Bits bra = load_particles(claim.determinants, pair.row, claim.frame);
    const Bits ket = load_particles(claim.determinants, pair.col, claim.frame);
    pair.residue = bra & ket;
    Bits bra_only = bra ^ pair.residue, ket_only = ket ^ pair.residue;
    const int moved = count_bits(bra_only);
    if (moved < claim.fewest || moved > claim.most || count_bits(ket_only) != moved) return false;
    if (count_bits(of_spin(bra_only, 1)) != count_bits(of_spin(ket_only, 1))) return false;
    // Labels may collide. A pair counts only under the label of its own residue, and so exactly once.
    if (make_label(pair.residue, buckets.row_bits) != pair.label || !owns(claim, pair.residue, bra_only)) return false;
    pair.p = pop_lowest(bra_only);
    pair.q = pop_lowest(bra_only);
    pair.r = pop_lowest(ket_only);
    pair.s = pop_lowest(ket_only);
    return true;
}

// (pr|qs) over qubits.
__device__ inline double get_integral(const double* eri, Index norb, int p, int r, int q, int s) {
    if (((p ^ r) | (q ^ s)) & 1) return 0.0;
    return eri[(((p >> 1) * norb + (r >> 1)) * norb + (q >> 1)) * norb + (s >> 1)];
}

// One thread per pair within a bucket: its matrix element, unless that is zero.
extern "C" __global__ void collect_pairs(Index n_threads, BUCKETS, ELEMENTS, CLAIM, Index norb, const double* h1,
                                         const double* eri, const double* same_spin, const double* other_spin) {
    Pair pair;
    if (!find_pair(GET_BUCKETS, GET_CLAIM, n_threads, pair)) return;
    const int p = pair.p, q = pair.q, r = pair.r, s = pair.s;
    const double value =
        q < 0 ? evaluate_single({norb, h1, same_spin, other_spin}, pair.residue, p, r)
              : sign_double(pair.residue, p, q, r, s) *
                    (get_integral(eri, norb, p, r, q, s) - get_integral(eri, norb, p, s, q, r));
    // A bucket that is its own mirror image holds both of each two pairs.
    const bool is_twice = halved && q >= 0 && (p ^ q) & 1 && !compare_spins(pair.residue);
    if (value != 0.0) add_element(counters, pair, is_twice ? value / 2 : value, n_before, rows, cols, values);
}

// One thread per pair within a bucket: its term of the Products (see density.py) in which `n_down` of the
// particles that move have spin down. Each number is `width` doubles: 1 if real, 2 if complex.
extern "C" __global__ void add_densities(Index n_threads, BUCKETS, CLAIM, Index n_down, Index spectators,
                                         Index norb, Index width, const double* coefficients, double* moves,
                                         double* watched) {
    Pair pair;
    if (!find_pair(GET_BUCKETS, GET_CLAIM, n_threads, pair)) return;
    const int p = pair.p, q = pair.q, r = pair.r, s = pair.s;
    if ((p & 1) + (q >= 0 && q & 1) != n_down) return;

    double sign;
    Index element;
    if (q < 0) {
        sign = count_bits(pair.residue & (below(p) ^ below(r))) & 1 ? -1.0 : 1.0;
        element = (p >> 1) * norb + (r >> 1);
    } else {
        // Opposite spins are listed with spin up first.
        const bool swap_bra = (p & 1) > (q & 1), swap_ket = (r & 1) > (s & 1);
        const Index bra = swap_bra ? (q >> 1) * norb + (p >> 1) : (p >> 1) * norb + (q >> 1);
        const Index ket = swap_ket ? (s >> 1) * norb + (r >> 1) : (r >> 1) * norb + (s >> 1);
        sign = sign_double(pair.residue, p, q, r, s) * (swap_bra == swap_ket ? 1.0 : -1.0);
        element = bra * norb * norb + ket;
    }
    const double *left = coefficients + (Index)pair.row * width, *right = coefficients + (Index)pair.col * width;
    const double real = sign * (left[0] * right[0] + (width == 2 ? left[1] * right[1] : 0.0));
    const double imaginary = width == 2 ? sign * (left[0] * right[1] - left[1] * right[0]) : 0.0;
    const auto add = [&](double* array, Index position) {
        atomicAdd(array + position * width, real);
        if (width == 2) atomicAdd(array + position * width + 1, imaginary);
    };
    add(moves, element);
    for (int k; spectators && (k = pop_lowest(pair.residue)) >= 0;)
        add(watched, (element * 2 + (k & 1)) * norb + (k >> 1));
}
