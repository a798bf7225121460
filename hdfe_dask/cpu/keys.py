"""Kernels on keys and codes: hashing, coding, sorting and counting."""

import numpy as np

from hdfe_dask.backend import Host
from hdfe_dask.cpu.jit import inline, kernel

Pair = tuple[int, int]

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_LOOK_UPS = {(8, np.dtype("i4")), (4, np.dtype("i4")), (1, np.dtype("i4")), (1, np.dtype("u1"))}


@inline
def _mix(word: np.uint64) -> np.uint64:
    """SplitMix64's finaliser, a bijection of 64-bit words."""
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@kernel(*(f"i{size}[1] !u8[1]" for size in (8, 4, 2, 1)))
def hash_words(words: Host, hashes: Host) -> None:
    """Fold one word a row into ``hashes``."""
    for i in range(words.size):
        hashes[i] = _mix((hashes[i] + GOLDEN) ^ np.uint64(np.int64(words[i])))


@kernel("f8[1] !i8[1]")
def whole_words(values: Host, words: Host) -> None:
    """A whole number's bits become its integer, so that 7.0 hashes like 7."""
    for i in range(values.size):
        if abs(values[i]) < 2.0**63 and values[i] == np.floor(values[i]):
            words[i] = np.int64(values[i])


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


def factorize(words: Host) -> tuple[Host, Host]:
    """For signed integers: codes in order of first appearance, and the first row of each."""
    codes, first = np.empty(len(words), np.int32), np.empty(len(words), np.int32)
    low, high = (int(words.min()), int(words.max())) if len(words) else (0, 0)
    if high - low < 2 * len(words):
        return codes, first[: _code_directly(words, low, np.full(high - low + 1, -1, np.int32), codes, first)].copy()
    words, bits, done, count = words.astype(np.int64, copy=False), 12, 0, 0
    while done < len(words):
        done, count = _code_by_hash(words, done, count, bits, np.full(1 << bits, -1, np.int32), codes, first)
        bits += 2
    return codes, first[:count].copy()


@kernel(*(f"i{size}[1] i8 !i4[1] !i4[1] !i4[1]" for size in (8, 4, 2, 1)))
def _code_directly(words: Host, low: int, table: Host, codes: Host, first: Host) -> int:
    count = 0
    for i in range(words.size):
        place = np.uint64(words[i] - low)
        if table[place] < 0:
            table[place], first[count] = count, i
            count += 1
        codes[i] = table[place]
    return count


@kernel("i8[1] i8 i8 i8 !i4[1] !i4[1] !i4[1]")
def _code_by_hash(words: Host, done: int, count: int, bits: int, slots: Host, codes: Host, first: Host) -> Pair:
    """Open addressing, until the table is a quarter full. Returns how many rows are done, and the codes given."""
    mask, shift = slots.size - 1, np.uint64(64 - bits)
    for code in range(count):
        slot = np.int64(_mix(np.uint64(words[first[code]])) >> shift)
        while slots[slot] >= 0:
            slot = np.int64((slot + 1) & mask)
        slots[slot] = code
    for i in range(done, words.size):
        if i and words[i] == words[i - 1]:
            codes[i] = codes[i - 1]
            continue
        if 4 * count >= slots.size:
            return i, count
        slot = np.int64(_mix(np.uint64(words[i])) >> shift)
        while slots[slot] >= 0 and words[first[slots[slot]]] != words[i]:
            slot = np.int64((slot + 1) & mask)
        if slots[slot] < 0:
            slots[slot], first[count] = count, i
            count += 1
        codes[i] = slots[slot]
    return words.size, count


def smallest(hashes: Host, count: int) -> Host:
    """The ``count`` smallest distinct hashes, ascending."""
    slots, found = np.zeros(1 << (8 * count).bit_length(), np.uint64), np.empty(4 * count, np.uint64)
    done, held, limit = 0, 0, ~np.uint64(0)
    while True:
        done, held = _gather_below(hashes, done, held, limit, slots, found)
        own = np.sort(found[:held])
        least: Host = own[np.r_[True, own[1:] != own[:-1]][:held]][:count]
        if done == len(hashes):
            return least
        slots[:], found[: len(least)], held, limit = 0, least, len(least), least[-1] if len(least) == count else limit


@kernel("u8[1] i8 i8 u8 !u8[1] !u8[1]")
def _gather_below(hashes: Host, done: int, held: int, limit: np.uint64, slots: Host, found: Host) -> Pair:
    """Until ``found`` is full. ``slots`` remembers what was seen, so that few hashes are found twice."""
    mask = np.uint64(slots.size - 1)
    for i in range(done, hashes.size):
        value = hashes[np.uint64(i)]
        if value <= limit and (slots[value & mask] != value or value == 0):
            if held == found.size:
                return i, held
            slots[value & mask] = found[held] = value
            held += 1
    return hashes.size, held


@kernel("u8[1] i4[1] i4[1] u8[1] !i4[1]")
def find_hashes(known: Host, numbers: Host, starts: Host, wanted: Host, out: Host) -> None:
    """The number of each hash among the sorted ``known``, which begin at ``starts`` for each value of the top bits."""
    span = ~np.uint64(0) // np.uint64(starts.size) + np.uint64(1)
    for i in range(wanted.size):
        at = int(starts[wanted[i] // span])
        while at < known.size - 1 and known[at] < wanted[i]:
            at += 1
        out[i] = numbers[min(at, known.size - 1)]


def sort_codes(codes: Host, levels: int) -> tuple[Host, Host]:
    order, offsets = np.empty(len(codes), np.int32), np.zeros(levels + 2, np.int64)
    _sort_codes(codes, order, offsets)
    return order, offsets[:-1]


@kernel("i4[1] !i4[1] !i8[1]")
def _sort_codes(codes: Host, order: Host, offsets: Host) -> None:
    for code in codes:
        offsets[np.uint32(code + 2)] += 1
    for level in range(2, offsets.size):
        offsets[level] += offsets[level - 1]
    for i in range(codes.size):
        at = np.uint32(codes[i] + 1)
        order[np.uint64(offsets[at])] = i
        offsets[at] += 1


def look_up(table: Host, codes: Host) -> Host:
    if (table.itemsize, codes.dtype) not in _LOOK_UPS or not codes.flags.c_contiguous:
        return np.take(table, codes)
    out, kind = np.empty(len(codes), table.dtype), f"i{table.itemsize}"
    _look_up(np.ascontiguousarray(table).view(kind), codes, out.view(kind))
    return out


@kernel("i8[1] i4[1] !i8[1]", "i4[1] i4[1] !i4[1]", "i1[1] i4[1] !i1[1]", "i1[1] u1[1] !i1[1]")
def _look_up(table: Host, codes: Host, out: Host) -> None:
    for i in range(codes.size):
        out[i] = table[np.uint32(codes[i])]


@kernel("i8[1] !i4[1]")
def run_codes(offsets: Host, out: Host) -> None:
    for run in range(offsets.size - 1):
        for i in range(np.uint64(offsets[run]), np.uint64(offsets[run + 1])):
            out[i] = run


@kernel("i4[2] f8[1] !f8[1]", "u1[2] f8[1] !f8[1]")
def totals(codes: Host, weights: Host, sums: Host) -> None:
    for f in range(codes.shape[1]):
        for i in range(codes.shape[0]):
            if codes[i, f] >= 0:
                sums[np.uint32(codes[i, f])] += weights[i] if weights.size else 1.0


@kernel("i4[2] b1[1] b1[1] !b1[1] !i4[2]")
def peel(codes: Host, repeated: Host, watched: Host, alive: Host, zeros: Host) -> None:
    """Each level keeps its count and the XOR of its rows' numbers, which names its last row."""
    counts, last, stack = zeros[0], zeros[1], zeros[2]
    for i in range(codes.shape[0]):
        if alive[i]:
            for f in range(codes.shape[1]):
                if codes[i, f] >= 0:
                    counts[np.uint32(codes[i, f])] += 2 if repeated.size and repeated[i] else 1
                    last[np.uint32(codes[i, f])] ^= i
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
        for f in range(codes.shape[1]):
            level = codes[row, f]
            if level >= 0:
                counts[level] -= 1
                last[level] ^= row
                if counts[level] == 1 and watched[level]:
                    stack[top] = level
                    top += 1


def roots(left: Host, right: Host, count: int) -> Host:
    """For each of ``count`` nodes, the least one that the links connect it to."""
    _join(left, right, parent := np.arange(count, dtype=np.int32))
    return parent


@kernel("i4[1] i4[1] !i4[1]")
def _join(left: Host, right: Host, parent: Host) -> None:
    """Paths are halved as they are walked."""
    for i in range(left.size):
        a, b = left[i], right[i]
        while parent[a] != a:
            parent[a] = parent[parent[a]]
            a = parent[a]
        while parent[b] != b:
            parent[b] = parent[parent[b]]
            b = parent[b]
        if a != b:
            parent[max(a, b)] = min(a, b)
    for node in range(parent.size):
        parent[node] = parent[parent[node]]
