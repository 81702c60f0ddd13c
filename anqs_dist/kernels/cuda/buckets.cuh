// Rows in buckets by a label, and the pairs within each bucket; search.py describes the steps.
// A key holds the label in its high bits, and the row in its low `row_bits`.

// The places of the counters that the host reads after each launch over pairs.
enum { N_KEYS, N_PAIRS, N_FOUND };

__device__ inline Word make_label(const Bits& bits, Index row_bits) {
    return hash_bits(bits) >> row_bits << row_bits;
}

// Keys whose top half lies in [low, high) are counted, and written as far as they fit.
struct KeyList {
    Word low, high;
    Index capacity;
    Word *keys, *counters;

    __device__ bool takes(Word label) const { return low <= label >> 32 && label >> 32 < high; }

    __device__ void add(Word label, Index row) const {
        const Index slot = (Index)atomicAdd(counters + N_KEYS, 1ull);
        if (slot < capacity) keys[slot] = label | (Word)row;
    }
};

#define KEY_LIST Word low, Word high, Index capacity, Word* keys, Word* counters

// The sorted keys. At a bucket's first key, `sizes` has its size and `ends` the number of pairs up to its last.
struct Buckets {
    Index first_pair, capacity, row_bits;
    const Word* keys;
    const Index *sizes, *ends;
    Word* counters;
};

#define BUCKETS Index first_pair, Index capacity, Index row_bits, const Word* keys, const Index* sizes, \
                const Index* ends, Word* counters
#define GET_BUCKETS Buckets{first_pair, capacity, row_bits, keys, sizes, ends, counters}

struct RowPair {
    Word label;
    int row, col;
};

// Look up this thread's pair by its number, whatever the buckets' sizes. Return whether there is one.
__device__ inline bool find_rows(const Buckets& buckets, Index n_threads, RowPair& pair) {
    const Index thread = thread_number(), total = buckets.ends[buckets.capacity - 1];
    if (thread == 0) buckets.counters[N_PAIRS] = (Word)total;
    if (thread >= n_threads || buckets.first_pair + thread >= total) return false;
    const Index start = search_right(buckets.ends, buckets.capacity, buckets.first_pair + thread);
    const Index size = buckets.sizes[start], number = buckets.ends[start] - 1 - buckets.first_pair - thread;

    // The entries stand in a ring, and each meets the one 1, 2, ... places on. So neighbouring threads read
    // neighbouring entries on both sides, and neighbouring pairs later add to different rows of a product.
    const Index place = number % size, across = place + 1 + number / size;
    const Word* left = buckets.keys + start + place;
    const Word* right = buckets.keys + start + (across < size ? across : across - size);
    // Two labels of one row may collide, and then only the first entry counts.
    if ((place && left[-1] == *left) || (across != size && right[-1] == *right)) return false;
    const Word row_mask = (1ull << buckets.row_bits) - 1;
    pair = {*left & ~row_mask, (int)(*left & row_mask), (int)(*right & row_mask)};
    return true;
}

// Where the elements of a launch go. `n_before` were found by earlier launches on the same keys.
#define ELEMENTS Index n_before, int* rows, int* cols, double* values

__device__ inline void add_element(Word* counters, const RowPair& pair, double value, ELEMENTS) {
    const Index slot = (Index)atomicAdd(counters + N_FOUND, 1ull) - n_before;
    rows[slot] = pair.row;
    cols[slot] = pair.col;
    values[slot] = value;
}
