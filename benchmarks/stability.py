"""Whether the networks of ds000220 depend on the seed, or on which people were scanned.

python -m benchmarks.stability
"""

from itertools import combinations

import numpy as np
import pandas as pd

from benchmarks import studies
from benchmarks.studies import match, show, standardised


def measure(arrays, q, n_seeds=5, n_splits=5):
    maps = [arrays.fit(q, random_seed=seed).components for seed in range(n_seeds)]
    # Networks are compared as they are numbered and signed, without matching.
    pairs = [np.vecdot(*map(standardised, pair)).min() for pair in combinations(maps, 2)]
    rng, people, halves = np.random.default_rng(0), arrays.table.participant_id.unique(), []
    for _ in range(n_splits):
        parts = np.array_split(rng.permutation(people), 2)
        rows = (arrays.table.participant_id.isin(x).to_numpy() for x in parts)
        halves.append(match(*(arrays.only(x).fit(q).components for x in rows))[2].mean())
    smith = studies.smith_networks(arrays.mask, arrays.affine)
    return {
        "networks": q,
        "worst network of the worst pair of seeds": min(pairs),
        "two halves": np.mean(halves),
        "Smith, worst seed": min(match(smith, each)[2].mean() for each in maps),
    }


if __name__ == "__main__":
    study = studies.ds000220()
    show("ds000220, r", pd.DataFrame([measure(study, q) for q in (14, 20)]))
