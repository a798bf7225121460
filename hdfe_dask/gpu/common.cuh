// Put before each .cu file. Every scalar argument is 64 bits wide, arrays are row-major and contiguous,
// and a null pointer stands for an absent array.

typedef long long i64;
typedef unsigned long long u64;

#define THREADS 256
#define KERNEL extern "C" __global__ void

// Visits 0 … count − 1, with neighbouring threads on neighbouring values.
#define FOR_EACH(i, count) \
    for (i64 i = (i64)blockIdx.x * blockDim.x + threadIdx.x; i < (count); i += (i64)gridDim.x * blockDim.x)

__device__ inline double weight_of(const double* weights, i64 row) { return weights ? weights[row] : 1.0; }

__device__ inline i64 lesser(i64 a, i64 b) { return a < b ? a : b; }
