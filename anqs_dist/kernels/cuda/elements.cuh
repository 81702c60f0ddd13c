// The Slater-Condon rules, for particles in interleaved qubits. Put in front of every kernel file.

// The arrays of StringTables that a single excitation needs.
struct SingleTables {
    Index norb;
    const double *h1, *same_spin, *other_spin;
};

// <residue + p| H |residue + r>
__device__ inline double evaluate_single(const SingleTables& tables, const Bits& residue, int p, int r) {
    if ((p ^ r) & 1) return 0.0;
    const Index move = (p >> 1) * tables.norb + (r >> 1);
    double value = tables.h1[move];
    Bits rest = residue;
    for (int k; (k = pop_lowest(rest)) >= 0;) {
        const double* fields = (k ^ p) & 1 ? tables.other_spin : tables.same_spin;
        value += fields[move * tables.norb + (k >> 1)];
    }
    return count_bits(residue & (below(p) ^ below(r))) & 1 ? -value : value;
}

// <residue + p + q| a+(p) a+(q) a(s) a(r) |residue + r + s>, for r < s.
__device__ inline double sign_double(const Bits& residue, int p, int q, int r, int s) {
    return (count_bits(residue & (below(p) ^ below(q) ^ below(r) ^ below(s))) + (p > q)) & 1 ? -1.0 : 1.0;
}
