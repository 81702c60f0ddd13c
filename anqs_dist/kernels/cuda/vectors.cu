// Passes over a batch's vectors that would each take array code a dozen launches; kernels/vectors.py has the
// equations. A vector is `width` doubles an element: 1 if real, 2 if complex. A thread takes every
// `n_threads`-th element, so that few atomic additions are left for the sums.

struct Complex {
    double x, y;
};

__device__ inline Complex load(const double* vector, Index width, Index place) {
    return {vector[place * width], width == 2 ? vector[place * width + 1] : 0.0};
}

__device__ inline Complex operator*(Complex a, Complex b) { return {a.x * b.x - a.y * b.y, a.x * b.y + a.y * b.x}; }
__device__ inline Complex operator*(double a, Complex b) { return {a * b.x, a * b.y}; }
__device__ inline Complex operator+(Complex a, Complex b) { return {a.x + b.x, a.y + b.y}; }
__device__ inline Complex conjugate(Complex a) { return {a.x, -a.y}; }
__device__ inline double square(Complex a) { return a.x * a.x + a.y * a.y; }

__device__ inline void add_to(double* vector, Index width, Index place, Complex value) {
    atomicAdd(vector + place * width, value.x);
    if (width == 2) atomicAdd(vector + place * width + 1, value.y);
}

#define EACH(place) for (Index place = thread_number(); place < length; place += n_threads)

extern "C" __global__ void sum_moments(Index n_threads, Index length, Index width, const double* vector,
                                       const double* product, const double* spin_diagonal, double* sums) {
    if (thread_number() >= n_threads) return;
    double norm = 0, spin = 0, fourth = 0;
    Complex energy{}, plain{}, plain_energy{};
    EACH(place) {
        const Complex v = load(vector, width, place), image = load(product, width, place);
        norm += square(v);
        energy = energy + conjugate(v) * image;
        spin += spin_diagonal[place] * square(v);
        fourth += square(v) * square(v);
        plain = plain + v * v;
        plain_energy = plain_energy + v * image;
    }
    const Complex own[] = {{norm, 0}, energy, {spin, 0}, {fourth, 0}, plain, plain_energy};
    for (int k = 0; k < 6; ++k) add_to(sums, width, k, own[k]);
}

// `basis` and `images` have `count` rows of the length. The new direction becomes the next row of `basis`.
// `sums` comes as the `count` weights followed by `count` + 2 zeros, to which the answer is added.
extern "C" __global__ void find_direction(Index n_threads, Index length, Index width, Index count, double value,
                                          double least, const double* images, const double* diagonal, double* basis,
                                          double* sums) {
    if (thread_number() >= n_threads) return;
    double residual_norm = 0;
    EACH(place) {
        Complex residual{};
        for (Index row = 0, at = place; row < count; ++row, at += length)
            residual = residual + load(sums, width, row) * (load(images, width, at) + -value * load(basis, width, at));
        residual_norm += square(residual);
        const Complex direction = 1 / fmax(diagonal[place] - value, least) * residual;
        basis[(count * length + place) * width] = direction.x;
        if (width == 2) basis[(count * length + place) * width + 1] = direction.y;
    }
    for (Index row = 0; row <= count; ++row) {
        Complex overlap{};
        EACH(place)
            overlap = overlap + conjugate(load(basis, width, row * length + place)) *
                                    load(basis, width, count * length + place);
        add_to(sums, width, count + row, overlap);
    }
    add_to(sums, width, 2 * count + 1, {residual_norm, 0});
}

// `amplitudes`, `overlap`, `errors` and `sums` are complex, and `width` is the teacher's.
extern "C" __global__ void compare_amplitudes(Index n_threads, Index length, Index width, const double* amplitudes,
                                              const double* teacher, const double* overlap, double most, double tiny,
                                              double* errors, double* weights, double* sums) {
    if (thread_number() >= n_threads) return;
    const Complex turn = 1 / sqrt(square(load(overlap, 2, 0))) * load(overlap, 2, 0);
    Complex total{};
    double total_weight = 0;
    EACH(place) {
        const Complex psi = load(amplitudes, 2, place), target = load(teacher, width, place);
        const double own = sqrt(square(psi)), wanted = sqrt(square(target)) + tiny;
        const double sine = (psi * turn * conjugate(target)).y / (own * wanted);
        const Complex error = (own + wanted) * Complex{fmin(fmax(log(own / wanted), -most), most), sine};
        errors[2 * place] = error.x;
        errors[2 * place + 1] = error.y;
        weights[place] = own + wanted;
        total = total + error;
        total_weight += own + wanted;
    }
    add_to(sums, 2, 0, total);
    add_to(sums, 2, 1, {total_weight, 0});
}
