// One step of SOAP for many small matrices, one block each; optimize/portable_steps.py is its readable twin.
// Every loop strides over the block's threads, so any size of block will do.

constexpr double EPSILON = 1e-8, RIDGE = 1e-3;

#define EACH(index, count) for (int index = threadIdx.x; index < (count); index += blockDim.x)

// A matrix, or a view of its transpose.
struct Matrix {
    Real* data;
    int height, width, down, across;

    __device__ Real& operator()(int row, int column) const { return data[row * down + column * across]; }
    __device__ Matrix transposed() const { return {data, width, height, across, down}; }
};

__device__ inline Matrix lay_out(Real* data, int height, int width) { return {data, height, width, width, 1}; }

// out = left right + memory out. `square_left` and `square_right` square that factor's elements first.
__device__ inline void multiply(Matrix out, Matrix left, Matrix right, Real memory = 0, bool square_left = false,
                                bool square_right = false) {
    EACH(place, out.height * out.width) {
        const int row = place / out.width, column = place % out.width;
        Real sum = 0;
        for (int k = 0; k < left.width; ++k) {
            const Real a = left(row, k), b = right(k, column);
            sum += (square_left ? a * a : a) * (square_right ? b * b : b);
        }
        out(row, column) = memory ? memory * out(row, column) + sum : sum;
    }
    __syncthreads();
}

__device__ inline Real multiply_rows(Matrix left, int row, Matrix right, int other) {
    Real sum = 0;
    for (int k = 0; k < left.width; ++k) sum += left(row, k) * right(other, k);
    return sum;
}

// One step of orthogonal iteration on a basis. Return the turn, at the start of `scratch` (2 n^2 + n numbers).
__device__ inline Matrix turn_basis(Matrix basis, Matrix covariance, Real* scratch) {
    const int n = basis.height;
    // Transposed, so that threads that each take a row read neighbouring numbers.
    const Matrix images = lay_out(scratch, n, n).transposed(), turned = lay_out(scratch + n * n, n, n).transposed();
    Real* strengths = scratch + 2 * n * n;
    Real trace = (Real)1e-30;
    for (int k = 0; k < n; ++k) trace += covariance(k, k);
    multiply(images, basis, covariance);
    EACH(row, n) {
        for (int k = 0; k < n; ++k) images(row, k) = images(row, k) / trace + (Real)RIDGE * basis(row, k);
        strengths[row] = (float)multiply_rows(images, row, basis, row);
    }
    __syncthreads();
    EACH(row, n) {
        int rank = 0;
        for (int other = 0; other < n; ++other)
            rank += strengths[other] > strengths[row] || (strengths[other] == strengths[row] && other < row);
        for (int k = 0; k < n; ++k) turned(rank, k) = images(row, k);
    }
    __syncthreads();
    for (int done = 0; done < n; ++done) {  // Gram-Schmidt.
        EACH(row, n) {
            if (row <= done) continue;
            const Real overlap = multiply_rows(turned, row, turned, done) / multiply_rows(turned, done, turned, done);
            for (int k = 0; k < n; ++k) turned(row, k) -= overlap * turned(done, k);
        }
        __syncthreads();
    }
    EACH(row, n) {
        const Real norm = sqrt(multiply_rows(turned, row, turned, row));
        for (int k = 0; k < n; ++k) turned(row, k) /= norm;
    }
    __syncthreads();
    multiply(images, turned, basis.transposed());
    EACH(place, n * n) basis(place / n, place % n) = turned(place / n, place % n);
    __syncthreads();
    return images;
}

// A row of `table` has a matrix's height and width; where its layer starts and stops in `gradient`; and where
// the matrix starts there, in the arrays for its rows, in those for its columns, and in `scratch`.
// `scales` undo the bias of the two moments.
extern "C" __global__ void step_matrices(Index, const Index* table, Real* gradient, Real* means, Real* squares,
                                         Real* row_bases, Real* column_bases, Real* row_covariances,
                                         Real* column_covariances, double beta1, double beta2, double scale1,
                                         double scale2, double limit, double damping, Index renews, Real* scratch,
                                         Real* steps) {
    const Index* own = table + 8 * blockIdx.x;
    const int height = (int)own[0], width = (int)own[1];
    const Matrix values = lay_out(gradient + own[4], height, width), step = lay_out(steps + own[4], height, width);
    Index reached = own[2];
    while (reached < own[3] && gradient[reached] == 0) ++reached;
    if (reached == own[3]) {  // A layer that no sample reached is left as it is.
        EACH(place, height * width) step.data[place] = 0;
        return;
    }
    const Matrix mean = lay_out(means + own[4], height, width), square = lay_out(squares + own[4], height, width);
    const Matrix rows = lay_out(row_bases + own[5], height, height);
    const Matrix columns = lay_out(column_bases + own[6], width, width);
    const Matrix row_covariance = lay_out(row_covariances + own[5], height, height);
    const Matrix column_covariance = lay_out(column_covariances + own[6], width, width);
    const Matrix half = lay_out(scratch + own[7], height, width);

    multiply(row_covariance, values, values.transposed(), (Real)beta2);
    multiply(column_covariance, values.transposed(), values, (Real)beta2);
    multiply(half, rows, values);
    multiply(step, half, columns.transposed());
    EACH(place, height * width) {
        const Real value = step.data[place];
        const Real first = mean.data[place] += (Real)(1 - beta1) * (value - mean.data[place]);
        const Real second = square.data[place] += (Real)(1 - beta2) * (value * value - square.data[place]);
        const Real unbiased = (Real)scale2 * second;
        const Real scale = damping ? unbiased + (Real)damping : sqrt(unbiased) + (Real)EPSILON;
        step.data[place] = fmin(fmax((Real)scale1 * first / scale, (Real)-limit), (Real)limit);
    }
    __syncthreads();
    multiply(half, rows.transposed(), step);
    multiply(step, half, columns);
    if (!renews) return;

    Real* spare = half.data + height * width;
    const Matrix row_turn = turn_basis(rows, row_covariance, spare);
    const Matrix column_turn = turn_basis(columns, column_covariance, spare + height * height).transposed();
    multiply(half, row_turn, mean);
    multiply(mean, half, column_turn);
    multiply(half, row_turn, square, 0, true);
    multiply(square, half, column_turn, 0, false, true);
}
