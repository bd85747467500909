// What all kernels share. The sources include no header, so NVRTC needs no toolkit to compile them.
//
// No kernel uses atomics or barriers: each output has one owner, which adds in a fixed order. So a run repeats
// to the bit, and the tests can compile the same source for a CPU and run its threads one after another.
// launch.py defines BLOCK, RUN, TAPS, TINY and POISSON_FLOOR.

#define DEVICE static __device__ __forceinline__
#define KERNEL extern "C" __global__ void __launch_bounds__(BLOCK)
#define UNROLL _Pragma("unroll")

typedef long long Index;

struct alignas(8) Complex {
  float re, im;
};

DEVICE Complex operator+(Complex a, Complex b) { return {a.re + b.re, a.im + b.im}; }
DEVICE Complex operator-(Complex a, Complex b) { return {a.re - b.re, a.im - b.im}; }
DEVICE Complex operator*(float a, Complex b) { return {a * b.re, a * b.im}; }
DEVICE Complex operator*(Complex a, Complex b) { return {a.re * b.re - a.im * b.im, a.re * b.im + a.im * b.re}; }
DEVICE void operator+=(Complex& a, Complex b) { a = a + b; }
DEVICE Complex conjugate(Complex a) { return {a.re, -a.im}; }
DEVICE float inner(Complex a, Complex b) { return a.re * b.re + a.im * b.im; }

// Every kernel's first argument is the number of blocks that work on one frame.
DEVICE Index my_frame(int blocks) { return blockIdx.x / blocks; }
DEVICE Index my_item(int blocks) { return Index(blockIdx.x % blocks) * BLOCK + threadIdx.x; }

// The first of this thread's RUN elements, which lie BLOCK apart so that a warp reads neighbours.
DEVICE Index my_run(int blocks) { return Index(blockIdx.x % blocks) * BLOCK * RUN + threadIdx.x; }

// Write the warp's sums to its row of `partials`, (warps, COLUMNS). Every thread of the warp must call it.
template <int COLUMNS>
DEVICE void sum_over_warp(const float (&sums)[COLUMNS], double* partials) {
  const Index warp = (Index(blockIdx.x) * BLOCK + threadIdx.x) / 32;
  UNROLL for (int column = 0; column < COLUMNS; ++column) {
    double sum = sums[column];
    UNROLL for (int offset = 16; offset > 0; offset /= 2) sum += __shfl_down_sync(0xffffffffu, sum, offset);
    if (threadIdx.x % 32 == 0) partials[warp * COLUMNS + column] = sum;
  }
}
