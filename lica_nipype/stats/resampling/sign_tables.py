"""The wild bootstrap of a one-row contrast in a small study, by tables in place of products.

Four people have only 16 patterns of signs. Their 16 signed sums are therefore made once for a block
of voxels, and each resample adds up one entry for every four people. With a few dozen people, that
is several times quicker than a matrix product and the passes over its result.
"""

from typing import Any

import numpy as np

from lica_nipype.arrays import FloatArray, IntArray
from lica_nipype.stats.resampling.compiled import compiled

LANES = 128
"""The number of voxels in a block."""
_LEAST = np.float32(1e-20)


def entries_of(signs: FloatArray) -> IntArray:
    """Return the table entries (resamples, a multiple of 4) that signs (resamples, people) pick."""
    bits = np.pad(signs > 0, [(0, 0), (0, -signs.shape[1] % 16)]).reshape(len(signs), -1, 4)
    return (bits @ (1, 2, 4, 8) + 16 * np.arange(bits.shape[1])).astype(np.uint32)


@compiled
def _fill(tables: Any, terms: Any, start: int) -> None:
    n_terms, n_people, n_voxels = terms.shape
    row, width = np.zeros((n_terms, LANES), np.float32), min(LANES, n_voxels - start)
    for person in range(n_people):
        first, n_done = person // 4 * 16, 1 << person % 4
        if n_done == 1:
            tables[first] = 0
        for term in range(n_terms):
            for lane in range(width):
                row[term, lane] = terms[term, person, np.uint64(start + lane)]
        for entry in range(first, first + n_done):
            minus, plus = np.uint64(entry), np.uint64(entry + n_done)
            for term in range(n_terms):
                for lane in range(LANES):
                    tables[plus, term, lane] = tables[minus, term, lane] + row[term, lane]
                for lane in range(LANES):
                    tables[minus, term, lane] -= row[term, lane]


@compiled
def resample(terms: Any, fixed: Any, entries: Any, largest: Any, maps: Any, offset: int) -> None:
    """Raise `largest` (resamples,) to each resample's largest Wald statistic.

    If `maps` has rows, its columns from `offset` get the signed statistics instead. `terms`
    (1 + 2m, people, voxels) and `fixed` (voxels,) are those of `WildBootstrap`.
    """
    n_terms, _, n_voxels = terms.shape
    m, n_tables = n_terms // 2, entries.shape[1]
    tables = np.zeros((16 * n_tables, n_terms, LANES), np.float32)
    sums, variance = np.empty((n_terms, LANES), np.float32), np.empty(LANES, np.float32)
    for start in range(0, n_voxels, LANES):
        _fill(tables, terms, start)
        own, width = np.full(LANES, np.inf, np.float32), min(LANES, n_voxels - start)
        own[:width] = fixed[start : start + width]
        for r in range(len(entries)):
            a, b, c, d = entries[r, 0], entries[r, 1], entries[r, 2], entries[r, 3]
            for t in range(n_terms):
                for v in range(LANES):
                    sums[t, v] = (
                        tables[a, t, v] + tables[b, t, v] + tables[c, t, v] + tables[d, t, v]
                    )
            for n in range(4, n_tables, 4):
                a, b, c, d = entries[r, n], entries[r, n + 1], entries[r, n + 2], entries[r, n + 3]
                for t in range(n_terms):
                    for v in range(LANES):
                        sums[t, v] += (
                            tables[a, t, v] + tables[b, t, v] + tables[c, t, v] + tables[d, t, v]
                        )
            for v in range(LANES):
                variance[v] = own[v]
            for t in range(1, m + 1):
                for v in range(LANES):
                    variance[v] += sums[np.uint64(t), v] * sums[np.uint64(t + m), v]
            if len(maps):
                for v in range(width):
                    statistic = sums[0, v] * abs(sums[0, v] / max(variance[v], _LEAST))
                    maps[r, np.uint64(offset + start + v)] = statistic
                continue
            best, is_beaten = largest[r], np.int32(0)
            for v in range(LANES):
                is_beaten |= np.int32(sums[0, v] * sums[0, v] > best * variance[v])
            for v in range(LANES if is_beaten else 0):
                largest[r] = max(largest[r], sums[0, v] * sums[0, v] / max(variance[v], _LEAST))
