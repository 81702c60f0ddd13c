// out += (A + A^dagger) vector, for A given as coupled pairs: one thread per pair. double2 is complex128.

__device__ inline double conjugate(double value) { return value; }
__device__ inline double2 conjugate(double2 value) { return {value.x, -value.y}; }

__device__ inline void accumulate(double* out, double value, double amplitude) {
    atomicAdd(out, value * amplitude);
}

__device__ inline void accumulate(double2* out, double value, double2 amplitude) {
    atomicAdd(&out->x, value * amplitude.x);
    atomicAdd(&out->y, value * amplitude.y);
}

__device__ inline void accumulate(double2* out, double2 value, double2 amplitude) {
    atomicAdd(&out->x, value.x * amplitude.x - value.y * amplitude.y);
    atomicAdd(&out->y, value.x * amplitude.y + value.y * amplitude.x);
}

template <typename Value, typename Amplitude>
__device__ inline void add_product(Index n_pairs, const int* rows, const int* cols, const Value* values,
                                   const Amplitude* vector, Amplitude* out) {
    const Index pair = thread_number();
    if (pair >= n_pairs) return;
    const int row = rows[pair], col = cols[pair];
    const Value value = values[pair];
    accumulate(out + row, value, vector[col]);
    accumulate(out + col, conjugate(value), vector[row]);
}

extern "C" __global__ void add_real_product(Index n_pairs, const int* rows, const int* cols,
                                            const double* values, const double* vector, double* out) {
    add_product(n_pairs, rows, cols, values, vector, out);
}

extern "C" __global__ void add_mixed_product(Index n_pairs, const int* rows, const int* cols,
                                             const double* values, const double2* vector, double2* out) {
    add_product(n_pairs, rows, cols, values, vector, out);
}

extern "C" __global__ void add_complex_product(Index n_pairs, const int* rows, const int* cols,
                                               const double2* values, const double2* vector, double2* out) {
    add_product(n_pairs, rows, cols, values, vector, out);
}
