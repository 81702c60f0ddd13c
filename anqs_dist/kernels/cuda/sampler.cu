// One level of the autoregressive network, less its matrix products; ansatz/autoregressive/cuda.py has the steps.
// Each kernel has one thread per prefix. Arrays of the network have the rows as their last axis, so that
// neighbouring threads read neighbouring numbers.

constexpr double PI = 3.14159265358979323846;
constexpr double LEAST_PROBABILITY = 1e-30, LEAST_LOG_PROBABILITY = -600.0;  // As in tree.py and samplers.py.
constexpr int LOWER_EDGE = 1, UPPER_EDGE = 2;

// Prefixes by their states in the mask table. Those that are `evaluated` have a row in the network's arrays.
#define PREFIXES Index n_prefixes, const int* states, const Index* rows, Index first_row, Index n_rows, \
                 const bool* evaluated

// The conditional distribution of one prefix's children: a softmax of twice the allowed log-amplitudes.
struct Conditional {
    const Real* logits;  // Null if the prefix has one child, and was not evaluated.
    Index stride;
    const int* next_states;
    Real peak, total;

    __device__ double probability(int value) const {
        return logits ? (double)(exp(2 * (logits[value * stride] - peak)) / total) : 1.0;
    }
};

__device__ inline Conditional normalise(const Real* logits, Index stride, const int* next_states, int n_values) {
    Conditional result{logits, stride, next_states, (Real)-1e30, 0};
    for (int value = 0; logits && value < n_values; ++value)
        if (next_states[value] >= 0) result.peak = fmax(result.peak, logits[value * stride]);
    for (int value = 0; logits && value < n_values; ++value)
        if (next_states[value] >= 0) result.total += exp(2 * (logits[value * stride] - result.peak));
    return result;
}

// Write the inputs, which are the earlier qubits as +-1, and the rows of ones that stand for the biases.
// `activations` holds the inputs, then both perceptrons' first hidden layers, then their second ones.
extern "C" __global__ void fill_inputs(PREFIXES, const Word* words, const int* qubits, Index n_qubits, Index width,
                                       Real* activations) {
    const Index prefix = thread_number();
    if (prefix >= n_prefixes || !evaluated[states[prefix]]) return;
    Real* column = activations + rows[prefix] - first_row;
    for (int k = 0; k < n_qubits; ++k)
        column[k * n_rows] = words[prefix * WORDS + (qubits[k] >> 6)] >> (qubits[k] & 63) & 1 ? 1 : -1;
    if (!n_qubits) column[0] = 1;
    for (int layer = 0; layer < 5; ++layer) column[((n_qubits ? n_qubits : 1) + layer * (width + 1)) * n_rows] = 1;
}

// Mask, softmax, Gumbel noise (see samplers.py), threshold and span, for each child in turn.
//
// With no `capacity` this only counts: the children in the low half of `ends`, and the evaluated ones in the high
// half. Given the running sums of that, it writes the children in order. Both passes must choose alike, so this
// is one kernel, whose arithmetic leaves a compiler no multiplication and addition to fuse.
// `outputs` has the shape (2, n_values, n_rows). A log is log|psi| + i phase.
extern "C" __global__ void choose_children(PREFIXES, const Real* outputs, const int* transitions, Index n_values,
                                           const bool* next_evaluated, const Word* value_words, Index lowest,
                                           Index highest, double threshold, const Word* words, const double2* logs,
                                           const double* scores, const Word* keys, const unsigned char* edges,
                                           Index* ends, Index capacity, int* values, int* new_states,
                                           Index* new_rows, Word* new_words, double2* new_logs, double* new_scores,
                                           Word* new_keys, unsigned char* new_edges) {
    const Index prefix = thread_number();
    if (prefix >= n_prefixes) return;
    const Real* logits = evaluated[states[prefix]] ? outputs + rows[prefix] - first_row : nullptr;
    const Conditional own = normalise(logits, n_rows, transitions + states[prefix] * n_values, (int)n_values);
    const Word key = keys[prefix];
    const auto hash = [&](int value) { return mix_word(key + (Word)(value + 1) * GOLDEN); };
    const auto draw = [&](int value) {
        const double uniform = ((double)(hash(value) >> 12) + 0.5) / 4503599627370496.0;  // Exact.
        return logits ? -log1p(-uniform) / fmax(own.probability(value), LEAST_PROBABILITY) : 0.0;
    };
    double least = 1e300;
    for (int value = 0; value < n_values; ++value)
        if (own.next_states[value] >= 0) least = fmin(least, draw(value));

    const double scale = exp(-fmax(2 * logs[prefix].x, LEAST_LOG_PROBABILITY));
    const int edge = edges[prefix];
    const int stop = (int)(edge & UPPER_EDGE ? highest + 1 : n_values);
    Index tally = capacity && prefix ? ends[prefix - 1] : 0;
    for (int value = edge & LOWER_EDGE ? (int)lowest : 0; value < stop; ++value) {
        const int state = own.next_states[value];
        if (state < 0) continue;
        const double score = fma(draw(value) - least, scale, scores[prefix]);
        if (!(score <= threshold)) continue;
        const Index child = tally & 0xFFFFFFFF;
        if (child < capacity) {
            values[child] = value;
            new_states[child] = state;
            new_rows[child] = tally >> 32;
            for (int w = 0; w < WORDS; ++w)
                new_words[child * WORDS + w] = words[prefix * WORDS + w] | value_words[value * WORDS + w];
            new_logs[child] = {logs[prefix].x + 0.5 * log(fmax(own.probability(value), LEAST_PROBABILITY)),
                               logs[prefix].y + (logits ? PI * logits[(n_values + value) * n_rows] : 0.0)};
            new_scores[child] = score;
            new_keys[child] = hash(value);
            new_edges[child] = (unsigned char)(edge & ((value == lowest) * LOWER_EDGE | (value == highest) * UPPER_EDGE));
        }
        tally += 1 + ((Index)next_evaluated[state] << 32);
    }
    if (!capacity) ends[prefix] = tally;
}

// From the children's weights, shape (n, 2), to each prefix's sum of them and the deltas of the last layer.
extern "C" __global__ void spread_weights(PREFIXES, const Real* outputs, const int* transitions, Index n_values,
                                          const Index* ends, const int* values, const Real* weights, Real* totals,
                                          Real* deltas) {
    const Index prefix = thread_number();
    if (prefix >= n_prefixes) return;
    const Index stop = ends[prefix] & 0xFFFFFFFF;
    Index child = prefix ? ends[prefix - 1] & 0xFFFFFFFF : 0;
    Real modulus = 0, phase = 0;
    for (Index each = child; each < stop; ++each) {
        modulus += weights[2 * each];
        phase += weights[2 * each + 1];
    }
    totals[2 * prefix] = modulus;
    totals[2 * prefix + 1] = phase;
    if (!evaluated[states[prefix]]) return;
    const Index row = rows[prefix] - first_row;
    const Conditional own = normalise(outputs + row, n_rows, transitions + states[prefix] * n_values, (int)n_values);
    for (int value = 0; value < n_values; ++value) {
        const bool is_chosen = child < stop && values[child] == value;
        const Real expected = own.next_states[value] >= 0 ? modulus * (Real)own.probability(value) : 0;
        deltas[value * n_rows + row] = (is_chosen ? weights[2 * child] : 0) - expected;
        deltas[(n_values + value) * n_rows + row] = is_chosen ? (Real)PI * weights[2 * child + 1] : 0;
        child += is_chosen;
    }
}
