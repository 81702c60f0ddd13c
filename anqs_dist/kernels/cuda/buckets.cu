// One thread per place in the sorted keys: the size and the number of pairs of the bucket that starts there.
// If the keys did not fit, there are no pairs.
extern "C" __global__ void count_pairs(Index capacity, Index row_bits, const Word* keys, const Word* counters,
                                       Index* sizes, Index* counts) {
    const Index place = thread_number(), n_keys = (Index)counters[N_KEYS];
    if (place >= capacity) return;
    const Word row_mask = (1ull << row_bits) - 1, last_key = keys[place] | row_mask;
    const bool is_first = n_keys <= capacity && place < n_keys && (!place || (keys[place - 1] | row_mask) != last_key);
    const Index size = is_first ? search_right(keys + place, n_keys - place, last_key) : 0;
    sizes[place] = size;
    counts[place] = size * (size - 1) / 2;
}
