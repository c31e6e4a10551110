"""Prints, for each text model, its median seconds on one text of each length, in onnxruntime.

    python bench/quantization/latency.py LENGTH,LENGTH MODEL...
"""

import json
import statistics
import sys
import time

import numpy as np
import onnxruntime

WARM_UP_RUNS, RUNS = 2, 11


def load(path):
    options = onnxruntime.SessionOptions()
    # An idle session's threads would otherwise spin, and slow the one whose turn it is.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    return onnxruntime.InferenceSession(path, options)


def seconds(session, length):
    inputs = {wanted.name: np.ones((1, length), np.int64) for wanted in session.get_inputs()}
    started = time.perf_counter()
    session.run(None, inputs)
    return time.perf_counter() - started


def medians(sessions, length):
    """The models take turns, so that whatever else the machine does slows them alike."""
    turns = [[seconds(session, length) for session in sessions] for _ in range(WARM_UP_RUNS + RUNS)]
    return [statistics.median(times) for times in zip(*turns[WARM_UP_RUNS:])]


if __name__ == "__main__":
    lengths, *paths = sys.argv[1:]
    sessions = [load(path) for path in paths]
    print(json.dumps(list(zip(*(medians(sessions, int(length)) for length in lengths.split(","))))))
