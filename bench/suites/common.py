"""What the suites share: their place in the cache, the sizes of their data, and their summary."""

import json
import shutil
import time
from pathlib import Path

import torch
import transformers

ROOT = Path(__file__).resolve().parents[2]
SUITES = ROOT / ".cache" / "suites"
TUNE_EXAMPLES = 400
TEST_EXAMPLES = 1000


def build_once(name, build):
    """Calls `build(folder)`, which yields a summary of each expert, unless the suite is there.

    suite.json is written last, so a suite that lacks it was interrupted and starts afresh.
    """
    folder = SUITES / name
    summary = folder / "suite.json"
    if summary.exists():
        print(f"{name} is already built. Delete {folder} to build it again.")
        return
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    started = time.process_time()
    experts = []
    for expert in build(folder):
        scores = f"base {expert['base']:.1%}, expert {expert['expert']:.1%}"
        print(f"{name}/{expert['name']}: {scores}", flush=True)
        experts.append(expert)
    summary.write_text(json.dumps({"experts": experts}, indent=2) + "\n")
    print(f"{name} took {time.process_time() - started:.0f} CPU seconds.", flush=True)
