// Hashing and text. The hashes equal those of cpu/keys.py bit for bit.

#define GOLDEN 0x9E3779B97F4A7C15ULL

__device__ inline u64 mix(u64 word) {
    word = (word ^ (word >> 30)) * 0xBF58476D1CE4E5B9ULL;
    word = (word ^ (word >> 27)) * 0x94D049BB133111EBULL;
    return word ^ (word >> 31);
}

__device__ inline u64 fold(u64 state, u64 word) { return mix((state + GOLDEN) ^ word); }

KERNEL hash_integers(const i64* values, i64 rows, u64* hashes) {
    FOR_EACH(i, rows) hashes[i] = fold(hashes[i], (u64)values[i]);
}

// A whole number hashes as its integer, so that 7.0 and 7 meet.
KERNEL hash_floats(const double* values, i64 rows, u64* hashes) {
    FOR_EACH(i, rows) {
        const double value = values[i];
        const bool whole = fabs(value) < 9223372036854775808.0 && value == floor(value);
        hashes[i] = fold(hashes[i], (u64)(whole ? (i64)value : __double_as_longlong(value)));
    }
}

KERNEL hash_text(const unsigned char* bytes, const i64* offsets, i64 rows, i64 seed, u64* hashes) {
    FOR_EACH(i, rows) {
        const i64 end = offsets[i + 1];
        u64 state = mix((u64)seed + (u64)(end - offsets[i]));
        for (i64 start = offsets[i]; start < end; start += 8) {
            u64 word = 0;
            for (i64 at = start; at < lesser(start + 8, end); ++at) word = word << 8 | bytes[at];
            state = fold(state, word);
        }
        hashes[i] = fold(hashes[i], state);
    }
}

// Copies, for each i, the string that begins at starts[i] to where offsets says that string i lies.
KERNEL gather_text(const unsigned char* bytes, const i64* starts, const i64* offsets, i64 rows, unsigned char* out) {
    FOR_EACH(i, rows) {
        const i64 from = starts[i], to = offsets[i], length = offsets[i + 1] - to;
        for (i64 at = 0; at < length; ++at) out[to + at] = bytes[from + at];
    }
}

// Whether string i equals string partners[i].
KERNEL equal_text(const unsigned char* bytes, const i64* offsets, const i64* partners, i64 rows, bool* out) {
    FOR_EACH(i, rows) {
        const i64 j = partners[i];
        const i64 mine = offsets[i], theirs = offsets[j], length = offsets[i + 1] - mine;
        bool equal = length == offsets[j + 1] - theirs;
        for (i64 at = 0; equal && at < length; ++at) equal = bytes[mine + at] == bytes[theirs + at];
        out[i] = equal;
    }
}
