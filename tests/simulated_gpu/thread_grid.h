// Lets g++ build CUDA source into a program that plays kernel launches, one thread after another.
// It first writes a line with each kernel's parameter types, then serves launches from standard input.
// Every array gets an allocation of its exact size, so that AddressSanitizer sees any access beyond it.
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include <type_traits>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline

struct alignas(16) double2 { double x, y; };
static struct { unsigned x; } threadIdx, blockIdx, blockDim, gridDim;

inline int __popcll(unsigned long long word) { return __builtin_popcountll(word); }
inline int __ffsll(long long word) { return __builtin_ffsll(word); }
inline int __clzll(long long word) { return word ? __builtin_clzll(word) : 64; }

// Only the overloads that CUDA has.
#define DEFINE_ATOMIC_ADD(T) \
    inline T atomicAdd(T* address, T value) { return std::exchange(*address, *address + value); }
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

template <typename... Parameters> void play(void (*kernel)(Parameters...)) {
    gridDim.x = read_number();
    blockDim.x = read_number();
    Argument arguments[sizeof...(Parameters)];
    for (Argument& argument : arguments) {
        argument.size = read_number();
        argument.bytes = (char*)malloc(argument.size);
        if (fread(argument.bytes, 1, argument.size, stdin) != (size_t)argument.size) _Exit(1);
    }
    // Blocks run backwards and threads in strides of a prime, since a GPU promises no order.
    for (blockIdx.x = gridDim.x; blockIdx.x-- > 0;) {
        for (unsigned turn = 0; turn < blockDim.x; ++turn) {
            threadIdx.x = turn * 1031 % blockDim.x;
            run_thread(kernel, arguments, std::index_sequence_for<Parameters...>());
        }
    }
    const bool outputs[] = {is_output<Parameters>...};
    for (size_t position = 0; position < sizeof...(Parameters); ++position) {
        if (outputs[position]) fwrite(arguments[position].bytes, 1, arguments[position].size, stdout);
        free(arguments[position].bytes);
    }
    putchar('.');
    fflush(stdout);
}

}  // namespace grid
