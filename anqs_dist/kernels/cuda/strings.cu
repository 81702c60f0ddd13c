// Buckets by residue; buckets.py describes the steps. Determinants arrive as particles (see StringTables).

// A key is a residue's label in its high bits, and the determinant's row in its low `row_bits`.
__device__ inline Word label_residue(const Bits& residue, int row_bits) {
    return hash_bits(residue) >> row_bits << row_bits;
}

__device__ inline Bits of_spin(Bits bits, int spin) {
    for (int w = 0; w < WORDS; ++w) bits.words[w] &= 0x5555555555555555ull << spin;
    return bits;
}

// The slot of a task (see partition.py). `filled` holds the particles of the reference determinant.
__device__ inline Index find_slot(const Bits& string, bool is_opposite, const Word* filled, Index n_slots) {
    const Word excited = hash_bits(string ^ (string & load_bits(filled, 1, 0))) >> 32;
    const Index family = (Index)(excited * (Word)(n_slots / FAMILY_SLOTS) >> 32);
    return family * FAMILY_SLOTS + 2 * (Index)(hash_bits(string) % (FAMILY_SLOTS / 2)) + is_opposite;
}

// One part's claim under a partition, whose slots start at `line`.
struct Claim {
    const Word* filled;
    const Index* line;
    Index n_slots;
    int part, parts, halved;
};

// Positive if a set is the larger of itself and its mirror image (see spin_flip.py), and 0 if they are equal.
__device__ inline int compare_spins(const Bits& bits) {
    int order = 0;
    for (int w = 0; w < WORDS; ++w) {
        const Word up = bits.words[w] & 0x5555555555555555ull, down = bits.words[w] >> 1 & 0x5555555555555555ull;
        if (up != down) order = down > up ? 1 : -1;
    }
    return order;
}

// Whether the part owns the bucket of what is left when `removed` is taken out of a determinant.
__device__ inline bool owns(const Claim& claim, const Bits& residue, const Bits& removed) {
    const bool moves_up = count_bits(of_spin(removed, 0)), moves_down = count_bits(of_spin(removed, 1));
    if (claim.halved && moves_up && (!moves_down || compare_spins(residue) < 0)) return false;
    if (claim.parts == 1) return true;
    const Index slot = find_slot(of_spin(residue, !moves_down), moves_up && moves_down, claim.filled, claim.n_slots);
    const Index start = claim.line[slot], length = claim.line[slot + 1] - start;
    const Index second_hash = (Index)(hash_bits(residue) % SECOND_HASHES);
    return (int)((start + length * second_hash / SECOND_HASHES) >> CELL_BITS) % claim.parts == claim.part;
}

// One thread per determinant: the slots of its tasks, in an array of shape (n_up + 2, n_rows).
extern "C" __global__ void list_slots(Index n_rows, const Word* particles, const Word* filled, int n_up,
                                      Index n_slots, int* slots) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    const Bits whole = load_bits(particles, n_rows, row), up = of_spin(whole, 0);
    slots[row] = (int)find_slot(up, false, filled, n_slots);
    slots[n_rows + row] = (int)find_slot(of_spin(whole, 1), false, filled, n_slots);
    Bits rest = up;
    for (int place = 0; place < n_up; ++place) {
        const int qubit = pop_lowest(rest);
        slots[(2 + place) * n_rows + row] = (int)find_slot(qubit < 0 ? up : up ^ only(qubit), true, filled, n_slots);
    }
}

// One thread per determinant, which is given by the qubits in which it differs from the reference.
extern "C" __global__ void sum_diagonal(Index n_rows, const Word* flips, int n_qubits, double constant,
                                        const double* linear, const double* quadratic, double* energies) {
    const Index row = thread_number();
    if (row >= n_rows) return;
    Bits rest = load_bits(flips, n_rows, row);
    double energy = 0.0;
    for (int first; (first = pop_lowest(rest)) >= 0;) {
        energy += linear[first];
        Bits later = rest;
        for (int second; (second = pop_lowest(later)) >= 0;) energy += quadratic[first * n_qubits + second];
    }
    energies[row] = constant + energy;
}

// One thread per qubit and determinant: the keys of the residues that lack this particle and, if `removed`
// is 2, a higher one. Owned keys whose top half lies in [low, high) are counted, and written as far as they fit.
extern "C" __global__ void emit_keys(Index n_threads, const Word* particles, Index n_rows, int row_bits,
                                     int removed, const Word* filled, const Index* line, Index n_slots, int part,
                                     int parts, int halved, Word low, Word high, Index capacity, Word* keys,
                                     Word* count) {
    const Index thread = thread_number();
    if (thread >= n_threads) return;
    const Index row = thread % n_rows;
    const int first = (int)(thread / n_rows);
    const Bits whole = load_bits(particles, n_rows, row);
    if (!count_bits(whole & only(first))) return;

    const auto emit = [&](const Bits& residue) {
        const Word label = label_residue(residue, row_bits);
        if (label >> 32 < low || label >> 32 >= high) return;
        if (!owns({filled, line, n_slots, part, parts, halved}, residue, whole ^ residue)) return;
        const Index slot = (Index)atomicAdd(count, 1ull);
        if (slot < capacity) keys[slot] = label | (Word)row;
    };
    const Bits rest = whole ^ only(first);
    if (removed == 1) return emit(rest);
    Bits later = rest ^ (rest & below(first));
    for (int second; (second = pop_lowest(later)) >= 0;) emit(rest ^ only(second));
}

// Bucket b holds the entries from starts[b], sizes[b] of them, and the pairs numbered offsets[b] and up.
// `members` holds each entry's particles.
struct Buckets {
    const Index *offsets, *starts, *sizes;
    Index n_buckets;
    const Word *keys, *members;
    Index n_entries;
    int row_bits, removed;
};

// Rows residue + p + q and residue + r + s of the batch, with p < q and r < s. In a single, q and s are -1.
struct Pair {
    Bits residue;
    int row, col, p, q, r, s;
};

// Look up a pair by its number, whatever the buckets' sizes. Return whether it is one that counts here.
__device__ inline bool find_pair(const Buckets& buckets, const Claim& claim, Index pair_number, Pair& pair) {
    const Index bucket = search_right(buckets.offsets, buckets.n_buckets, pair_number) - 1;
    const Index number = pair_number - buckets.offsets[bucket], size = buckets.sizes[bucket];

    // The entries stand in a ring, and each meets the one 1, 2, ... places on. So neighbouring threads read
    // neighbouring entries on both sides, and neighbouring pairs later add to different rows of a product.
    const Index place = number % size, across = place + 1 + number / size, start = buckets.starts[bucket];
    const Index left = start + place, right = start + (across < size ? across : across - size);

    const Bits bra = load_bits(buckets.members, buckets.n_entries, left);
    const Bits ket = load_bits(buckets.members, buckets.n_entries, right);
    pair.residue = bra & ket;
    Bits bra_only = bra ^ pair.residue, ket_only = ket ^ pair.residue;
    if (count_bits(bra_only) != buckets.removed || count_bits(ket_only) != buckets.removed) return false;
    if (count_bits(of_spin(bra_only, 1)) != count_bits(of_spin(ket_only, 1))) return false;
    // Labels may collide. A pair counts only under the label of its own residue, and so exactly once.
    const Word row_mask = (1ull << buckets.row_bits) - 1;
    if (label_residue(pair.residue, buckets.row_bits) != (buckets.keys[left] & ~row_mask)) return false;
    if (!owns(claim, pair.residue, bra_only)) return false;

    pair.row = (int)(buckets.keys[left] & row_mask);
    pair.col = (int)(buckets.keys[right] & row_mask);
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
extern "C" __global__ void collect_pairs(Index n_threads, Index first_pair, const Index* offsets,
                                         const Index* starts, const Index* sizes, Index n_buckets,
                                         const Word* keys, const Word* members, Index n_entries, int row_bits,
                                         int removed, const Word* filled, const Index* line, Index n_slots,
                                         int part, int parts, int halved, Index norb, const double* h1,
                                         const double* eri, const double* same_spin, const double* other_spin,
                                         int* rows, int* cols, double* values, Word* count) {
    const Index thread = thread_number();
    const Buckets buckets{offsets, starts, sizes, n_buckets, keys, members, n_entries, row_bits, removed};
    Pair pair;
    const Claim claim{filled, line, n_slots, part, parts, halved};
    if (thread >= n_threads || !find_pair(buckets, claim, first_pair + thread, pair)) return;
    const int p = pair.p, q = pair.q, r = pair.r, s = pair.s;
    const double value =
        removed == 1 ? evaluate_single({norb, h1, same_spin, other_spin}, pair.residue, p, r)
                     : sign_double(pair.residue, p, q, r, s) *
                           (get_integral(eri, norb, p, r, q, s) - get_integral(eri, norb, p, s, q, r));
    if (value == 0.0) return;
    const Index slot = (Index)atomicAdd(count, 1ull);
    rows[slot] = pair.row;
    cols[slot] = pair.col;
    // A bucket that is its own mirror image holds both of each two pairs.
    values[slot] = halved && removed == 2 && (p ^ q) & 1 && !compare_spins(pair.residue) ? value / 2 : value;
}

// One thread per pair within a bucket: its term of the Products (see density.py) in which `n_down` of the
// particles that move have spin down. Each number is `width` doubles: 1 if real, 2 if complex.
extern "C" __global__ void add_densities(Index n_threads, Index first_pair, const Index* offsets,
                                         const Index* starts, const Index* sizes, Index n_buckets,
                                         const Word* keys, const Word* members, Index n_entries, int row_bits,
                                         int removed, const Word* filled, const Index* line, Index n_slots,
                                         int part, int parts, int halved, int n_down, int spectators, Index norb,
                                         int width, const double* coefficients, double* moves, double* watched) {
    const Index thread = thread_number();
    const Buckets buckets{offsets, starts, sizes, n_buckets, keys, members, n_entries, row_bits, removed};
    Pair pair;
    const Claim claim{filled, line, n_slots, part, parts, halved};
    if (thread >= n_threads || !find_pair(buckets, claim, first_pair + thread, pair)) return;
    const int p = pair.p, q = pair.q, r = pair.r, s = pair.s;
    if ((p & 1) + (removed == 2 && q & 1) != n_down) return;

    double sign;
    Index element;
    if (removed == 1) {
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
