"""Loads compressed-tensors folders in transformers, and compares their logits with other folders'.

    python bench/quantization/loading.py EXAMPLES ORIGINAL COMPRESSED FLOAT
"""

import json
import sys
from pathlib import Path

import numpy as np

from arrays import batches
from score import in_transformers


def logits(folder, examples):
    run, _ = in_transformers(Path(folder))
    return np.concatenate([run(inputs).ravel() for _, inputs in batches(examples)])


if __name__ == "__main__":
    examples, *folders = sys.argv[1:]
    original, compressed, dequantized = (logits(folder, examples) for folder in folders)
    difference, damage = (float(np.abs(compressed - other).max()) for other in (dequantized, original))
    print(json.dumps({"difference": difference, "damage": damage}))
