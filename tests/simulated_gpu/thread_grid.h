// Lets g++ build CUDA source into a program that plays kernel launches.
// It first writes a line with each kernel's parameter types, then serves launches from standard input.
// Every array gets an allocation of its exact size, so that AddressSanitizer sees any access beyond it.
#include <math.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>

#include <thread>
#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline

struct alignas(16) double2 { double x, y; };
static thread_local struct { unsigned x; } threadIdx, blockIdx;
static struct { unsigned x; } blockDim, gridDim;

// So many real threads share a launch under ThreadSanitizer, and make up a block that has barriers.
constexpr unsigned REAL_THREADS = 3;
static pthread_barrier_t block_barrier;
inline void __syncthreads() { pthread_barrier_wait(&block_barrier); }

inline int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
inline int __ffsll(long long word) { return __builtin_ffsll(word); }
inline unsigned __float_as_uint(float value) { return __builtin_bit_cast(unsigned, value); }
inline float __uint_as_float(unsigned bits) { return __builtin_bit_cast(float, bits); }
inline int __clzll(long long word) { return word ? __builtin_clzll(word) : 64; }

// Only the overloads that CUDA has.
#define DEFINE_ATOMIC_ADD(T) \
    inline T atomicAdd(T* address, T value) {                                                       \
        T old, sum;                                                                                 \
        __atomic_load(address, &old, __ATOMIC_RELAXED);                                             \
        do sum = old + value;                                                                       \
        while (!__atomic_compare_exchange(address, &old, &sum, true, __ATOMIC_RELAXED, __ATOMIC_RELAXED)); \
        return old;                                                                                 \
    }
DEFINE_ATOMIC_ADD(int)
DEFINE_ATOMIC_ADD(unsigned)
DEFINE_ATOMIC_ADD(unsigned long long)
DEFINE_ATOMIC_ADD(float)
DEFINE_ATOMIC_ADD(double)

namespace grid {

struct Argument { char* bytes; long long size; };

template <typename T> constexpr bool is_output = std::is_pointer_v<T> && !std::is_const_v<std::remove_pointer_t<T>>;

// As NumPy names it, after "value:", "in:" or "out:".
template <typename T> void describe_parameter() {
    using Element = std::remove_cv_t<std::remove_pointer_t<T>>;
    const char kind = std::is_same_v<Element, double2> ? 'c' : std::is_same_v<Element, bool> ? 'b'
                      : std::is_floating_point_v<Element> ? 'f' : std::is_signed_v<Element> ? 'i' : 'u';
    printf("%s:%c%zu ", is_output<T> ? "out" : std::is_pointer_v<T> ? "in" : "value", kind, sizeof(Element));
}

template <typename... Parameters> void describe(void (*)(Parameters...)) {
    (describe_parameter<Parameters>(), ...);
    printf("\n");
    fflush(stdout);
}

inline long long read_number() {
    long long number;
    if (fread(&number, sizeof number, 1, stdin) != 1) _Exit(0);
    return number;
}

template <typename T> T convert(const Argument& argument) {
    if constexpr (std::is_pointer_v<T>) return argument.size ? (T)argument.bytes : nullptr;
    else return *(T*)argument.bytes;
}

template <typename... Parameters, size_t... positions>
void run_thread(void (*kernel)(Parameters...), const Argument* arguments, std::index_sequence<positions...>) {
    kernel(convert<Parameters>(arguments[positions])...);
}

template <typename... Parameters> void play(void (*kernel)(Parameters...), bool has_barriers) {
    gridDim.x = read_number();
    blockDim.x = read_number();
    Argument arguments[sizeof...(Parameters)];
    for (Argument& argument : arguments) {
        argument.size = read_number();
        argument.bytes = (char*)malloc(argument.size);
        if (fread(argument.bytes, 1, argument.size, stdin) != (size_t)argument.size) _Exit(1);
    }
#ifdef __SANITIZE_THREAD__
    const unsigned n_players = REAL_THREADS;
#else
    const unsigned n_players = has_barriers ? REAL_THREADS : 1;
#endif
    if (has_barriers) blockDim.x = n_players;
    pthread_barrier_init(&block_barrier, nullptr, n_players);
    // Blocks run backwards and threads in strides of a prime, since a GPU promises no order.
    const auto take_part = [&](unsigned player) {
        for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) {
            for (unsigned turn = player; turn < blockDim.x; turn += n_players) {
                threadIdx.x = turn * 1031 % blockDim.x;
                run_thread(kernel, arguments, std::index_sequence_for<Parameters...>());
            }
        }
    };
    std::thread others[REAL_THREADS];
    for (unsigned player = 1; player < n_players; ++player) others[player] = std::thread(take_part, player);
    take_part(0);
    for (unsigned player = 1; player < n_players; ++player) others[player].join();
    pthread_barrier_destroy(&block_barrier);
    const bool outputs[] = {is_output<Parameters>...};
    for (size_t position = 0; position < sizeof...(Parameters); ++position) {
        if (outputs[position]) fwrite(arguments[position].bytes, 1, arguments[position].size, stdout);
        free(arguments[position].bytes);
    }
    putchar('.');
    fflush(stdout);
}

}  // namespace grid
