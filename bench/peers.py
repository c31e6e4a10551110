"""The peers of the speed benchmarks: mergekit on a recipe, and NumPy on one tensor."""

import atexit
import json
import resource
import statistics
import sys
import time


def mergekit(recipe, out):
    """Prints the seconds that the merge takes once mergekit is imported."""
    from mergekit.scripts.run_yaml import main

    started = time.perf_counter()
    main([recipe, out, "--no-copy-tokenizer", "--no-write-model-card", "--quiet"], standalone_mode=False)
    print(time.perf_counter() - started)


def numpy_ranges(path):
    """Prints the median seconds for the channel ranges and a histogram of the file's bf16 tensor."""
    import numpy as np

    with open(path, "rb") as file:
        length = int.from_bytes(file.read(8), "little")
        shape = json.loads(file.read(length))["weight"]["shape"]
    times = []
    for _ in range(5):
        started = time.perf_counter()
        halves = np.memmap(path, np.uint16, "r", 8 + length, tuple(shape))
        values = np.left_shift(halves, 16, dtype=np.uint32).view(np.float32)
        lows, highs = values.min(axis=1), values.max(axis=1)
        np.histogram(values, 128, (lows.min(), highs.max()))
        times.append(time.perf_counter() - started)
    print(statistics.median(times))


def report_peak():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print("peak", peak // 1024 if sys.platform == "darwin" else peak, file=sys.stderr)


if __name__ == "__main__":
    atexit.register(report_peak)
    {"mergekit": mergekit, "numpy": numpy_ranges}[sys.argv[1]](*sys.argv[2:])
