// Sampled couplings. kernels/couplings.py has the method, the layout of every array, and the readable twin.

constexpr int STRIP = 16, N_LEVELS = 4;
constexpr unsigned MANTISSA = (1u << 23) - 1;

// One thread per configuration and choice of its particles i <= j; i == j stands for single excitations.
// Each writes its own two sums. Couplings are counted, and written as far as they fit.
extern "C" __global__ void draw_couplings(
    Index n_threads, const Word* particles, Index n_rows, Index norb, Index width,
    const float* h1, const float* fields, const float* exchanges, const float* doubles, const Word* levels,
    const float* importances, const float* uniforms, const float* singles, const float* pairs,
    const Word* keys, const double* scales, double floor, double spin_weight, double hop_weight, Index capacity,
    double* sums, int* sources, short* moves, Word* reached, float* signs, float* elements, float* guesses,
    float* probabilities, Word* count) {
    const Index thread = thread_number();
    if (thread >= n_threads) return;
    const Index row = thread % n_rows;
    const Bits whole = load_bits(particles, n_rows, row);
    int i, j;
    choose_particles(whole, (int)(thread / n_rows), i, j);
    const int n_qubits = 2 * (int)norb, p = i >> 1, q = j >> 1;
    const Word noise = mix_word(keys[row] + (Word)(n_qubits * i + j + 1) * GOLDEN);
    const float scale = (float)scales[row];
    const float* of_i = singles + (row * count_bits(whole) + count_bits(whole & below(i))) * 2 * width;
    const float* of_j = singles + (row * count_bits(whole) + count_bits(whole & below(j))) * 2 * width;
    const auto column = [&](int qubit) { return (qubit & 1) * width + (qubit >> 1); };
    const auto pair = [&](int one, int other) { return pairs[2 * width * one + column(other)]; };
    const auto is_free = [&](int qubit) { return !count_bits(whole & only(qubit)); };
    double energy = 0, spin = 0;

    // Add a guess to the sum, and keep its coupling if the uniform number allows.
    const auto offer = [&](int a, int b, float element, float guess, float weight, float least, float uniform) {
        energy += element * guess;
        const float limit = 1 + scale * (fabsf(element) + weight) * (fabsf(guess) + least);
        if (!(__uint_as_float(__float_as_uint(uniform) ^ ((unsigned)noise & MANTISSA)) < limit)) return;
        const Index slot = (Index)atomicAdd(count, 1ull);
        if (slot >= capacity) return;
        const int move[4] = {i, a, i < j ? j : 0, b};
        Bits bits = whole;
        int passed = 0;
        for (int turn = 0; turn < 4; ++turn) {
            moves[4 * slot + turn] = (short)move[turn];
            passed += count_bits(bits & below(move[turn]));
            bits = bits ^ only(move[turn]);
        }
        for (int w = 0; w < WORDS; ++w) reached[slot * WORDS + w] = bits.words[w];
        sources[slot] = (int)row;
        signs[slot] = passed & 1 ? -1.0f : 1.0f;
        elements[slot] = element;
        guesses[slot] = guess;
        probabilities[slot] = fminf(limit - 1, 1.0f);
    };
    const auto guess_double = [&](int a, int b) {
        const float direct = of_i[column(a)] * of_j[column(b)] / (pair(j, a) * pair(i, b));
        const float crossed = of_j[column(a)] * of_i[column(b)] / (pair(i, a) * pair(j, b));
        return pair(i, j) * pair(a, b) * (direct - crossed);
    };

    const Index n_strips = width / STRIP, n_words = (norb + 63) / 64;
    const Index blocks = ((~(i ^ j) & 1) * (norb * (norb + 1) / 2) + q * (q + 1) / 2 + p) * n_strips;
    for (int a = i & 1; a < n_qubits; a += 2) {
        if (!is_free(a)) continue;
        const int r = a >> 1;
        const float least = (float)floor * importances[r] / importances[p];
        if (i == j) {
            float element = h1[p * width + r];
            Bits rest = whole;
            for (int k; (k = pop_lowest(rest)) >= 0;)
                element += fields[(((~(i ^ k) & 1) * norb + p) * norb + (k >> 1)) * width + r];
            offer(a, 0, element, of_i[column(a)], (float)hop_weight, least, uniforms[p * width + r]);
            continue;
        }
        for (Index strip = 0; strip < n_strips; ++strip) {
            bool is_taken = false;
            for (int level = 0; level < N_LEVELS; ++level) {
                const Word members = levels[((blocks + strip) * n_words + (r >> 6)) * N_LEVELS + level];
                is_taken |= (members >> (r & 63) & 1) && !((r - (noise >> 32)) & ((1 << 2 * level) - 1));
            }
            for (int s = STRIP * strip; is_taken && s < STRIP * (strip + 1) && s < norb; ++s) {
                const float element = doubles[((blocks + strip) * norb + r) * STRIP + s % STRIP];
                const int b = 2 * s + (j & 1);
                if (element != 0 && is_free(b))
                    offer(a, b, element, guess_double(a, b), 0, least * importances[s] / importances[q],
                          uniforms[r * width + s]);
            }
        }
    }
    if ((i ^ j) & 1 && is_free(i ^ 1) && is_free(j ^ 1)) {
        const float guess = guess_double(j ^ 1, i ^ 1);
        spin -= guess;
        offer(j ^ 1, i ^ 1, exchanges[p * width + q], guess, (float)spin_weight, (float)floor, uniforms[q * width + p]);
    }
    sums[2 * thread] = energy;
    sums[2 * thread + 1] = spin;
}
