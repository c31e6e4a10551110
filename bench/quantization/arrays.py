"""The examples that prepare.py stores, as batches for a model."""

import numpy as np

MOST_EXAMPLES = 250
MOST_TOKENS = 256
MOST_PIXELS = 4 * 3 * 224 * 224


def batches(path, most=MOST_EXAMPLES):
    """Yields the examples' indices with their inputs. Only texts of one length share a batch.

    Padding would count towards the ranges that calibration and dynamic quantization measure.
    """
    arrays = dict(np.load(path))
    if "pixel_values" in arrays:
        pixels = arrays["pixel_values"]
        for indices in parts(np.arange(len(pixels)), min(most, MOST_PIXELS // pixels[0].size)):
            yield indices, {"pixel_values": pixels[indices]}
        return
    lengths = arrays["attention_mask"].sum(1)
    for length in np.unique(lengths):
        for indices in parts(np.flatnonzero(lengths == length), min(most, MOST_TOKENS // length)):
            yield indices, {name: arrays[name][indices, :length] for name in ("input_ids", "attention_mask")}


def parts(indices, size):
    return [indices[start : start + size] for start in range(0, len(indices), size)]
