// Put in front of every kernel file. NVRTC has no standard headers, so there is nothing to include.
// WORDS, the 64-bit words of a determinant, is fixed at compile time to keep determinants in registers.
// Loops over words have constant bounds, and are unrolled, for the same reason.

typedef unsigned long long Word;
typedef long long Index;
typedef REAL Real;  // The type of a network's parameters.

constexpr Word GOLDEN = 0x9E3779B97F4A7C15ull, SPIN_UP = 0x5555555555555555ull;

__device__ inline Index thread_number() { return (Index)blockIdx.x * blockDim.x + threadIdx.x; }

// A set of qubits.
struct Bits {
    Word words[WORDS];
};

// Arrays of sets have the shape (WORDS, length), so that neighbouring threads read neighbouring words.
__device__ inline Bits load_bits(const Word* array, Index length, Index position) {
    Bits bits;
    for (int w = 0; w < WORDS; ++w) bits.words[w] = array[w * length + position];
    return bits;
}

// A batch of determinants has the shape (length, WORDS).
__device__ inline Bits load_row(const Word* array, Index row) { return load_bits(array + row * WORDS, 1, 0); }

__device__ inline Bits operator&(Bits left, const Bits& right) {
    for (int w = 0; w < WORDS; ++w) left.words[w] &= right.words[w];
    return left;
}

__device__ inline Bits operator^(Bits left, const Bits& right) {
    for (int w = 0; w < WORDS; ++w) left.words[w] ^= right.words[w];
    return left;
}

__device__ inline Bits only(int qubit) {
    Bits bits;
    for (int w = 0; w < WORDS; ++w) bits.words[w] = w == qubit >> 6 ? 1ull << (qubit & 63) : 0;
    return bits;
}

__device__ inline Bits below(int qubit) {
    Bits bits;
    for (int w = 0; w < WORDS; ++w)
        bits.words[w] = w < qubit >> 6 ? ~0ull : w == qubit >> 6 ? (1ull << (qubit & 63)) - 1 : 0;
    return bits;
}

__device__ inline int count_bits(const Bits& bits) {
    int count = 0;
    for (int w = 0; w < WORDS; ++w) count += __popcll(bits.words[w]);
    return count;
}

__device__ inline Bits of_spin(Bits bits, int spin) {
    for (int w = 0; w < WORDS; ++w) bits.words[w] &= SPIN_UP << spin;
    return bits;
}

// Remove the lowest qubit of a set and return it; -1 if the set is empty.
__device__ inline int pop_lowest(Bits& bits) {
    int qubit = -1;
    for (int w = 0; w < WORDS; ++w) {
        if (qubit < 0 && bits.words[w]) {
            qubit = 64 * w + __ffsll((long long)bits.words[w]) - 1;
            bits.words[w] &= bits.words[w] - 1;
        }
    }
    return qubit;
}

// Find qubits i <= j of a set by the number of that choice, in the order 00, 01, 11, 02 and so on.
// j is -1 if the set is too small.
__device__ inline void choose_particles(Bits rest, int choice, int& i, int& j) {
    int first = choice, second = 0;
    while (first > second) first -= ++second;
    i = j = -1;
    for (int place = 0; place <= second; ++place) {
        j = pop_lowest(rest);
        if (place == first) i = j;
    }
}

// SplitMix64's finaliser.
__device__ inline Word mix_word(Word word) {
    word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9ull;
    word = (word ^ word >> 27) * 0x94D049BB133111EBull;
    return word ^ word >> 31;
}

__device__ inline Word hash_bits(const Bits& bits) {
    Word hash = 0;
    for (int w = 0; w < WORDS; ++w) hash = mix_word((hash ^ bits.words[w]) + GOLDEN);
    return hash;
}

// The first position in an ascending array whose value exceeds `value`.
template <typename Number>
__device__ inline Index search_right(const Number* array, Index length, Number value) {
    Index low = 0, high = length;
    while (low < high) {
        const Index middle = (low + high) / 2;
        if (array[middle] <= value) low = middle + 1;
        else high = middle;
    }
    return low;
}
