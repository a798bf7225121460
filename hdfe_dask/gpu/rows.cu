// Sums by level, demeaning and the Schur product.
//
// Work is divided by rows and never by groups, so groups of any sizes keep all threads equally busy.

#define WINDOW 4096
#define RUN 8
#define FEW_LEVELS 64

// Adds source(i, k) to out[level, k] for each level that row i names in codes, which is (rows, effects).
// Without codes, every row is on level 0.
//
// A block takes block_rows rows. A thread follows one column down RUN rows, with its neighbours on the next
// columns, and adds to memory only when the level changes. If the block has few levels (years, a few huge clusters),
// those additions would queue up. Each team of threads then has sums of its own in shared memory, which need no atomics,
// and the block touches each global sum once. An atomic on a double in shared memory would be a loop of retries.
template <class Source>
__device__ void accumulate(const Source& source, const int* codes, i64 effects, i64 rows, i64 width,
                           i64 block_rows, double* out) {
    __shared__ double window[WINDOW];
    __shared__ int lowest, highest;
    const i64 first = (i64)blockIdx.x * block_rows, end = lesser(first + block_rows, rows);
    // A thread keeps to the same columns, so long rows are padded to whole rounds of the block.
    const int columns = (int)width, padded = columns <= THREADS ? columns : (columns + THREADS - 1) / THREADS * THREADS;
    const int items = (int)((end - first + RUN - 1) / RUN) * padded, thread = threadIdx.x;
    for (i64 f = 0; f < effects; ++f) {
        if (thread == 0) lowest = 0x7fffffff, highest = -1;
        __syncthreads();

        int low = 0x7fffffff, high = -1;
        for (i64 i = first + thread; i < end; i += THREADS) {
            const int level = codes ? codes[i * effects + f] : 0;
            if (level >= 0 && level < low) low = level;
            if (level > high) high = level;
        }
        if (high >= 0) atomicMin(&lowest, low), atomicMax(&highest, high);
        for (int e = thread; e < WINDOW; e += THREADS) window[e] = 0.0;
        __syncthreads();

        const i64 base = lowest * width, span = (highest + 1LL) * width - base;
        const bool near = span > 0 && span <= lesser(WINDOW, FEW_LEVELS * width);
        const int teams = !near ? 0 : columns > THREADS ? 1 : (int)lesser(THREADS / columns, WINDOW / span);
        const int step = near && columns <= THREADS ? teams * columns : THREADS;
        const i64 own = near ? thread / padded * span - base : 0;
        for (int item = thread; thread < step && item < items; item += step) {
            const int k = item % padded;
            if (k >= columns) continue;
            const i64 start = first + (i64)(item / padded) * RUN, stop = lesser(start + RUN, end);
            int level = codes ? codes[start * effects + f] : 0;
            double sum = 0.0;
            for (i64 i = start; i < stop; ++i) {
                const int next = i + 1 == stop ? -1 : codes ? codes[(i + 1) * effects + f] : 0;
                if (level >= 0) sum += source(i, k);
                if (next != level && level >= 0) {
                    if (near) window[own + level * width + k] += sum;
                    else atomicAdd(&out[level * width + k], sum);
                    sum = 0.0;
                }
                level = next;
            }
        }
        __syncthreads();

        for (int e = thread; near && e < span; e += THREADS) {
            double sum = 0.0;
            for (int team = 0; team < teams; ++team) sum += window[team * span + e];
            if (sum != 0.0) atomicAdd(&out[base + e], sum);
        }
    }
}

// The group of each row: the last one that starts at or before it.
KERNEL row_groups(const i64* offsets, i64 count, i64 rows, int* groups) {
    FOR_EACH(i, rows) {
        i64 low = 0, high = count;
        while (high - low > 1) {
            const i64 middle = (low + high) / 2;
            if (offsets[middle] <= i) low = middle;
            else high = middle;
        }
        groups[i] = (int)low;
    }
}

// Absent values count as ones, which gives the weight on each level.
KERNEL scatter(const double* values, const double* scale, const int* codes, i64 effects, i64 rows, i64 width,
               i64 block_rows, double* out) {
    auto source = [=](i64 i, int k) { return weight_of(scale, i) * (values ? values[i * width + k] : 1.0); };
    accumulate(source, codes, effects, rows, width, block_rows, out);
}

KERNEL dots(const double* left, const double* right, i64 rows, i64 width, i64 block_rows, double* out) {
    auto source = [=](i64 i, int k) { return left[i * width + k] * right[i * width + k]; };
    accumulate(source, nullptr, 1, rows, width, block_rows, out);
}

KERNEL combine(const double* keep, const double* other, const double* scale, i64 rows, i64 width, double* out) {
    FOR_EACH(e, rows * width) out[e] = out[e] * keep[e % width] + other[e] * scale[e % width];
}

// (D A)[i, k]: the sum of a row's crossing effects.
__device__ inline double gather(const int* crossing, i64 effects, const double* values, i64 width, i64 i, i64 k) {
    double sum = 0.0;
    for (i64 f = 0; values && f < effects; ++f) {
        const int level = crossing[i * effects + f];
        if (level >= 0) sum += values[level * width + k];
    }
    return sum;
}

// A row less its group's first, so that a constant group gives exact zeros, and less its crossing effects.
template <class T>
struct Deviation {
    const T* values;
    const double* origin;
    const i64* offsets;
    const double* inverse;
    const int* groups;
    const int* crossing;
    const double* fitted;
    i64 effects, width;

    __device__ double operator()(i64 i, i64 k) const {
        const int g = groups[i];
        const double base = inverse[g] > 0.0 ? (double)values[offsets[g] * width + k] : origin[k];
        return ((double)values[i * width + k] - base) - gather(crossing, effects, fitted, width, i, k);
    }
};

// Columns to rows, through shared memory so that both the loads and the stores are contiguous.
#define PANEL 16
template <class T>
__device__ void pack(const u64* columns, const double* origin, i64 rows, i64 width, T* out, bool* finite) {
    __shared__ double tile[THREADS][PANEL + 1];
    const i64 first = (i64)blockIdx.x * THREADS, i = first + threadIdx.x;
    const int count = (int)lesser(THREADS, rows - first);
    bool all_finite = true;
    for (i64 left = 0; left < width; left += PANEL) {
        const int wide = (int)lesser(PANEL, width - left);
        for (int k = 0; i < rows && k < wide; ++k) {
            const double value = ((const double*)columns[left + k])[i];
            all_finite = all_finite && value - value == 0.0;
            tile[threadIdx.x][k] = value - origin[left + k];
        }
        __syncthreads();
        for (int e = threadIdx.x; e < count * wide; e += THREADS)
            out[(first + e / wide) * width + left + e % wide] = (T)tile[e / wide][e % wide];
        __syncthreads();
    }
    if (i < rows) finite[i] = all_finite;
}

#define DEVIATION_PARAMETERS(T)                                                                          \
    const T *values, const double *origin, const i64 *offsets, const double *inverse, const int *groups, \
        const int *crossing, const double *fitted, i64 effects, i64 rows, i64 width
#define DEVIATION(T) Deviation<T>{values, origin, offsets, inverse, groups, crossing, fitted, effects, width}

#define ROW_KERNELS(T, suffix)                                                                                        \
    KERNEL pack_##suffix(const u64* columns, const double* origin, i64 rows, i64 width, T* out, bool* finite) {      \
        pack(columns, origin, rows, width, out, finite);                                                             \
    }                                                                                                                \
    KERNEL group_sums_##suffix(DEVIATION_PARAMETERS(T), const double* weights, i64 block_rows, double* sums) {       \
        const auto deviation = DEVIATION(T);                                                                         \
        auto source = [=](i64 i, int k) {                                                                            \
            return inverse[groups[i]] > 0.0 ? weight_of(weights, i) * deviation(i, k) : 0.0;                         \
        };                                                                                                           \
        accumulate(source, groups, 1, rows, width, block_rows, sums);                                                \
    }                                                                                                                \
    KERNEL demean_##suffix(DEVIATION_PARAMETERS(T), const double* sums, double* out) {                               \
        const auto deviation = DEVIATION(T);                                                                         \
        FOR_EACH(e, rows * width) {                                                                                  \
            const i64 i = e / width, k = e - i * width;                                                              \
            out[e] = deviation(i, k) - sums[groups[i] * width + k] * inverse[groups[i]];                             \
        }                                                                                                            \
    }                                                                                                                \
    KERNEL predictor_##suffix(const T* values, const double* origin, const double* coefficients,                     \
                              const int* crossing, const double* fitted, i64 effects, i64 rows, i64 width,           \
                              double* out) {                                                                         \
        FOR_EACH(i, rows) {                                                                                          \
            double sum = 0.0;                                                                                        \
            for (i64 k = 0; k < width; ++k) sum += ((double)values[i * width + k] - origin[k]) * coefficients[k];    \
            out[i] = sum + gather(crossing, effects, fitted, 1, i, 0);                                               \
        }                                                                                                            \
    }                                                                                                                \
    KERNEL moments_##suffix(const T* values, const double* origin, const double* weights, i64 rows, i64 width,       \
                            i64 block_rows, double* out) {                                                           \
        auto source = [=](i64 i, int k) {                                                                            \
            const i64 column = k < width ? k : k - width;                                                            \
            const double value = (double)values[i * width + column] - origin[column];                                \
            return weight_of(weights, i) * (k < width ? value : value * value);                                      \
        };                                                                                                           \
        accumulate(source, nullptr, 1, rows, 2 * width, block_rows, out);                                            \
    }

ROW_KERNELS(double, float64)
ROW_KERNELS(float, float32)

// Sets varies[g, f] unless demeaning removes effect f from group g. Racing threads all write the same value.
KERNEL mark_varying(const int* crossing, const i64* offsets, const double* inverse, const int* groups, i64 effects,
                    i64 rows, bool* varies) {
    FOR_EACH(e, rows * effects) {
        const i64 i = e / effects, f = e - i * effects, g = groups[i];
        if (inverse[g] == 0.0 || crossing[e] != crossing[offsets[g] * effects + f]) varies[g * effects + f] = true;
    }
}

// The first half of D′ W M D A: the weighted sum of D A in each group.
KERNEL schur_sums(const int* crossing, const double* fitted, const double* weights, const int* groups, i64 effects,
                  i64 rows, i64 width, i64 block_rows, double* sums) {
    auto source = [=](i64 i, int k) { return weight_of(weights, i) * gather(crossing, effects, fitted, width, i, k); };
    accumulate(source, groups, 1, rows, width, block_rows, sums);
}

// The second half: D A is gathered again, demeaned and scattered, so no array of rows is ever written.
KERNEL schur_scatter(const int* crossing, const double* fitted, const double* weights, const int* groups,
                     const double* inverse, const double* sums, i64 effects, i64 rows, i64 width, i64 block_rows,
                     double* out) {
    auto source = [=](i64 i, int k) {
        const i64 g = groups[i];
        return weight_of(weights, i) * (gather(crossing, effects, fitted, width, i, k) - sums[g * width + k] * inverse[g]);
    };
    accumulate(source, crossing, effects, rows, width, block_rows, out);
}
