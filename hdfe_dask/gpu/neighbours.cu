// Sums of the rows that are near each row, in time or on the globe, as in cpu/neighbours.py.

#define RADIAN 0.017453292519943295
#define FIELDS 5

// Half of each row, plus those before it times Bartlett's weights.
KERNEL lagged_sums(const double* values, const i64* places, i64 lag, i64 rows, i64 width, double* out) {
    FOR_EACH(at, rows * width) {
        const i64 i = at / width;
        double sum = values[at] / 2;
        for (i64 j = i - 1; j >= 0 && places[i] - places[j] <= lag; --j)
            sum += (1 - (double)(places[i] - places[j]) / (lag + 1)) * values[j * width + at % width];
        out[at] = sum;
    }
}

// Of a latitude, and never zero, since it divides. CUDA's plain sine and cosine keep a stack for huge angles.
__device__ inline double cosine(double degrees) { return fmax(cospi(degrees / 180), 1e-17); }

// The longitudes within the radius at a difference of latitude, where a degree is shrunk so; or -1.
__device__ inline double reach(bool spherical, double radius, double rise, double shrink) {
    if (rise > radius) return -1.0;
    if (!spherical) return fmin(sqrt((radius - rise) * (radius + rise)) / shrink, 180.0);
    const double share = sinpi((radius + rise) / 360) * sinpi((radius - rise) / 360) / shrink;
    return share >= 1 ? 180.0 : 2 * asin(sqrt(fmax(share, 0.0))) / RADIAN;
}

// How many of a strip's points come before a longitude, going on round the globe in either direction.
__device__ inline i64 rank_of(const double* strip, i64 size, double longitude) {
    const i64 turns = (longitude >= 180) - (longitude < -180);
    i64 low = 0, high = size;
    while (low < high) {
        const i64 middle = (low + high) / 2;
        if (strip[middle * FIELDS + 1] < longitude - 360 * turns) low = middle + 1;
        else high = middle;
    }
    return low + turns * size;
}

__device__ inline double squared_distance(bool spherical, const double* a, const double* b) {
    if (spherical) return (a[2] - b[2]) * (a[2] - b[2]) + (a[3] - b[3]) * (a[3] - b[3]) + (a[4] - b[4]) * (a[4] - b[4]);
    const double apart = fabs(a[1] - b[1]), run = fmin(apart, 360 - apart) * (a[3] * b[3] - a[2] * b[2]);
    return (a[0] - b[0]) * (a[0] - b[0]) + run * run;
}

// A thread for each centre. Its neighbours in memory are so on the globe too, and read the same points.
KERNEL near_sums(const double* points, const i64* offsets, const double* bounds, i64 strips, const double* cutoff,
                 i64 spherical, const double* values, const double* before, const double* centres, const i64* starts,
                 i64 same, i64 rows, i64 width, double* out) {
    const double radius = *cutoff, limit = spherical ? 2 * sinpi(radius / 360) : radius;
    const double wider = radius * (1 + 1e-9) + 1e-10, narrower = radius * (1 - 1e-9) - 1e-10;
    FOR_EACH(i, rows) {
        const double* centre = centres + i * FIELDS;
        const double lat = centre[0], lon = centre[1], own = spherical ? cosine(lat) : 1.0;
        double* sums = out + i * width;
        for (i64 s = starts[i]; s < strips && bounds[2 * s] - lat <= wider; ++s) {
            const i64 first = offsets[s], size = offsets[s + 1] - first;
            const double* strip = points + first * FIELDS;
            const double low = bounds[2 * s], high = bounds[2 * s + 1], weight = same && s == starts[i] ? 0.5 : 1.0;
            const double south = spherical ? low : (lat + low) / 2, north = spherical ? high : (lat + high) / 2;
            const double least = cosine(fmax(north, -south)), most = cosine(fmax(fmax(south, -north), 0.0));
            const double outer = reach(spherical, wider, fmax(fmax(low - lat, lat - high), 0.0), own * least);
            const double inner = reach(spherical, narrower, fmax(high - lat, lat - low), own * most);
            const i64 start = rank_of(strip, size, lon - outer);
            const i64 stop = outer >= 180 ? start + size : lesser(rank_of(strip, size, lon + outer), start + size);
            i64 enter = stop, leave = stop;
            if (stop > start && inner > 0) {
                enter = rank_of(strip, size, lon - inner), enter = enter < start ? start : lesser(enter, stop);
                leave = inner >= 180 ? stop : lesser(rank_of(strip, size, lon + inner), stop);
                const i64 turns = (leave + size) / size - (enter + size) / size;
                const double* from = before + first * width;
                for (i64 c = 0; c < width; ++c)
                    sums[c] += weight * (from[(leave + size) % size * width + c] - from[(enter + size) % size * width + c]
                                         + turns * (from[size * width + c] - from[c]));
            }
            for (i64 step = start; step < stop - (leave - enter); ++step) {
                const i64 j = (step + (step >= enter ? leave - enter : 0) + size) % size;
                if (squared_distance(spherical, centre, strip + j * FIELDS) > limit * limit) continue;
                for (i64 c = 0; c < width; ++c) sums[c] += weight * values[(first + j) * width + c];
            }
        }
    }
}
