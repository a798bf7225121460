"""Kernels on keys and codes: hashing, coding, sorting and counting."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import inline, kernel

GOLDEN = np.uint64(0x9E3779B97F4A7C15)


@inline
def _mix(word: np.uint64) -> np.uint64:
    """SplitMix64's finaliser, a bijection of 64-bit words."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel("u8[1] !u8[1]")
def hash_words(words: Host, hashes: Host) -> None:
    """Fold one word a row into ``hashes``."""
    for i in range(words.size):
        hashes[i] = _mix((hashes[i] + GOLDEN) ^ words[i])


@kernel("f8[1]")
def float_words(values: Host) -> Host:
    """A whole number as its integer, so that 7.0 hashes like 7; any other as its bits."""
    words = values.view(np.int64).copy()
    for i in range(values.size):
        if abs(values[i]) < 2.0**63 and values[i] == np.floor(values[i]):
            words[i] = np.int64(values[i])
    return words.view(np.uint64)


@kernel("u1[1] i8[1] u8")
def text_words(data: Host, offsets: Host, seed: np.uint64) -> Host:
    """One word for each string, from its length and its bytes eight at a time."""
    words = np.empty(offsets.size - 1, np.uint64)
    for i in range(words.size):
        state = _mix(seed + np.uint64(offsets[i + 1] - offsets[i]))
        for start in range(offsets[i], offsets[i + 1], 8):
            word = np.uint64(0)
            for at in range(start, min(start + 8, offsets[i + 1])):
                word = (word << np.uint64(8)) | np.uint64(data[at])
            state = _mix((state + GOLDEN) ^ word)
        words[i] = state
    return words


@kernel("i8[1]")
def factorize(words: Host) -> tuple[Host, Host]:
    """Codes in order of first appearance, and the first row of each."""
    codes = np.empty(words.size, np.int32)
    first = np.empty(words.size, np.int32)
    count = 0
    low, high = (words.min(), words.max()) if words.size else (0, 0)
    if np.uint64(high) - np.uint64(low) < np.uint64(2 * words.size):
        direct = np.full(high - low + 1, -1, np.int32)
        for i in range(words.size):
            code = direct[words[i] - low]
            if code < 0:
                code = direct[words[i] - low] = count
                first[count] = i
                count += 1
            codes[i] = code
        return codes, first[:count].copy()

    distinct = np.empty(words.size, np.int64)
    bits, i = 12, 0
    while i < words.size:
        # Open addressing, at most a quarter full; a table that fills up is replaced by a larger one.
        slots = np.full(1 << bits, -1, np.int32)
        mask, shift = slots.size - 1, np.uint64(64 - bits)
        for code in range(count):
            slot = np.int64(_mix(np.uint64(distinct[code])) >> shift)
            while slots[slot] >= 0:
                slot = np.int64((slot + 1) & mask)
            slots[slot] = code
        while i < words.size and 4 * count < slots.size:
            word = words[i]
            if i and word == words[i - 1]:
                codes[i] = codes[i - 1]
            else:
                slot = np.int64(_mix(np.uint64(word)) >> shift)
                while slots[slot] >= 0 and distinct[slots[slot]] != word:
                    slot = np.int64((slot + 1) & mask)
                if slots[slot] < 0:
                    slots[slot], distinct[count], first[count] = count, word, i
                    count += 1
                codes[i] = slots[slot]
            i += 1
        bits += 2
    return codes, first[:count].copy()


@kernel("u8[1] i8")
def sample_smallest(hashes: Host, count: int) -> Host:
    """Distinct hashes, in any order, among which are the ``count`` smallest."""
    size = 8
    while size < 8 * count:
        size *= 2
    slots, used = np.zeros(size, np.uint64), np.zeros(size, np.bool_)
    found = np.empty(4 * count, np.uint64)
    held, limit = 0, ~np.uint64(0)
    for value in hashes:
        if value > limit:
            continue
        slot = np.int64(value & np.uint64(size - 1))
        while used[slot] and slots[slot] != value:
            slot = np.int64((slot + 1) & (size - 1))
        if used[slot]:
            continue
        used[slot], slots[slot], found[held] = True, value, value
        held += 1
        while held == found.size:
            # Halve the range of hashes kept, unless that would lose some of the smallest.
            step = (limit >> np.uint64(1)) + np.uint64(1)
            while np.count_nonzero(found <= limit - step) < count:
                step >>= np.uint64(1)
            limit -= step
            held = 0
            used[:] = False
            for kept in found:
                if kept <= limit:
                    slot = np.int64(kept & np.uint64(size - 1))
                    while used[slot]:
                        slot = np.int64((slot + 1) & (size - 1))
                    used[slot], slots[slot], found[held] = True, kept, kept
                    held += 1
    return found[:held]


@kernel("i4[1] i8")
def sort_codes(codes: Host, levels: int) -> tuple[Host, Host]:
    offsets = np.zeros(levels + 1, np.int64)
    for code in codes:
        offsets[code + 1] += 1
    for level in range(levels):
        offsets[level + 1] += offsets[level]
    cursor = offsets.copy()
    order = np.empty(codes.size, np.int32)
    for i in range(codes.size):
        order[cursor[codes[i]]] = i
        cursor[codes[i]] += 1
    return order, offsets


@kernel("i4[2] f8[1] i8")
def totals(codes: Host, weights: Host, levels: int) -> Host:
    sums = np.zeros(levels)
    for i in range(codes.shape[0]):
        weight = weights[i] if weights.size else 1.0
        for f in range(codes.shape[1]):
            if codes[i, f] >= 0:
                sums[codes[i, f]] += weight
    return sums


@kernel("i4[2] b1[1] b1[1] !b1[1]")
def peel(codes: Host, repeated: Host, watched: Host, alive: Host) -> None:
    """Each level keeps its count and the XOR of its rows' numbers, which names its last row."""
    counts = np.zeros(watched.size, np.int32)
    last = np.zeros(watched.size, np.int32)
    for i in range(codes.shape[0]):
        if alive[i]:
            for f in range(codes.shape[1]):
                if codes[i, f] >= 0:
                    counts[codes[i, f]] += 2 if repeated.size and repeated[i] else 1
                    last[codes[i, f]] ^= i
    stack = np.empty(watched.size, np.int32)
    top = 0
    for level in range(watched.size):
        if counts[level] == 1 and watched[level]:
            stack[top] = level
            top += 1
    while top:
        top -= 1
        if counts[stack[top]] != 1:
            continue
        row = last[stack[top]]
        alive[row] = False
        for level in codes[row]:
            if level >= 0:
                counts[level] -= 1
                last[level] ^= row
                if counts[level] == 1 and watched[level]:
                    stack[top] = level
                    top += 1


@kernel("i4[1] i4[1] i8")
def roots(left: Host, right: Host, count: int) -> Host:
    """For each of ``count`` nodes, the least one that the links connect it to. Paths are halved as they are walked."""
    parent = np.arange(count, dtype=np.int32)
    for i in range(left.size):
        a, b = left[i], right[i]
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        parent[max(a, b)] = min(a, b)
    for node in range(count):
        parent[node] = parent[parent[node]]
    return parent
