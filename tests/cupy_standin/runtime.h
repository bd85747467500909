// As much of CUDA C++ as kernels without barriers or shared memory need, for a CPU.
//
// A block's threads run from the last to the first. So when a thread shuffles down, the lanes above it have
// already left their values.

#include <assert.h>
#include <math.h>

#include <string>
#include <type_traits>
#include <utility>

#define __CUDA_ARCH__ 700
#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(threads)

struct float2 { float x, y; };
struct double2 { double x, y; };
struct uint3 { unsigned x, y, z; };

#define PER_THREAD static thread_local __attribute__((tls_model("initial-exec")))
PER_THREAD uint3 gridDim, blockDim, blockIdx, threadIdx;
PER_THREAD int shuffles;
PER_THREAD double (*shuffled)[32];

inline double __shfl_down_sync(unsigned, double value, int offset) {
  assert(shuffles < 64);
  double* lanes = shuffled[shuffles++];
  const int lane = threadIdx.x % 32;
  lanes[lane] = value;
  const double above = lane + offset < 32 ? lanes[lane + offset] : value;
  if (lane == 0)  // A lane of the next warp that skips this shuffle is then noticed.
    for (int i = 0; i < 32; ++i) lanes[i] = NAN;
  return above;
}

inline void sincospif(float x, float* sine, float* cosine) { *sine = sin(M_PI * x), *cosine = cos(M_PI * x); }

template <class T, class U>
void atomicAdd(T* address, U value) { *address += value; }

// NumPy's kind and size of a type, after a star for a pointer. Any struct counts as complex.
template <class T>
std::string type_code() {
  using Item = std::remove_pointer_t<T>;
  const char* kind = std::is_class_v<Item> ? "c" : std::is_floating_point_v<Item> ? "f" : "i";
  return std::string(std::is_pointer_v<T> ? "*" : "") + kind + std::to_string(sizeof(Item)) + " ";
}

template <class... P>
std::string describe(void (*)(P...)) { return (type_code<P>() + ...); }

template <class... P, size_t... I>
void run(void (*kernel)(P...), const uint3* sizes, void** arguments, std::index_sequence<I...>) {
  double lanes[64][32];
  for (auto& row : lanes)
    for (double& lane : row) lane = NAN;
  shuffled = lanes, gridDim = sizes[0], blockDim = sizes[1];
  for (blockIdx.x = 0; blockIdx.x < gridDim.x; ++blockIdx.x)
    for (blockIdx.y = 0; blockIdx.y < gridDim.y; ++blockIdx.y)
      for (blockIdx.z = 0; blockIdx.z < gridDim.z; ++blockIdx.z)
        for (threadIdx.z = blockDim.z; threadIdx.z--;)
          for (threadIdx.y = blockDim.y; threadIdx.y--;)
            for (threadIdx.x = blockDim.x; threadIdx.x--;) {
              shuffles = 0;
              kernel(*static_cast<P*>(arguments[I])...);
            }
}

template <class... P>
void run(void (*kernel)(P...), const uint3* sizes, void** arguments) {
  run(kernel, sizes, arguments, std::index_sequence_for<P...>());
}

#define EXPORT(number, ...)                                                                              \
  extern "C" void run_##number(const uint3* sizes, void** arguments) { run(__VA_ARGS__, sizes, arguments); } \
  extern "C" const char* describe_##number() {                                                           \
    static const std::string parameters = describe(__VA_ARGS__);                                         \
    return parameters.c_str();                                                                           \
  }
