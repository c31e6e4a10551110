"""The Python side of bench/parity.mjs. Each command takes many cases, because starting up is slow.

peer.py merge FOLDER SIZE CASE...   makes the families if need be, and runs CASE.yaml through mergekit
peer.py load FOLDER CASE...         prints what transformers holds against each of our outputs
"""

import json
import os
import shutil
import sys
from pathlib import Path

import torch
import transformers

SAMPLE = "<|im_start|> abc dab <tool> ba </tool> cad <|im_end|> <extra>"


def merge(size, *cases):
    import yaml
    from families import write_families
    from mergekit.config import MergeConfiguration
    from mergekit.merge import MergeOptions, run_merge

    if not Path("gpt2/adapter").exists():
        write_families(Path(), size)
    options = MergeOptions(lora_merge_cache="folded", random_seed=0, quiet=True, write_model_card=False)
    for case in cases:
        print("mergekit:", case, file=sys.stderr)
        recipe = Path(f"{case}.yaml")
        out = Path("mergekit", case)
        shutil.rmtree(out, ignore_errors=True)
        config = yaml.safe_load(recipe.read_text())
        if case.endswith("_float64"):
            config |= {"dtype": "float64", "out_dtype": "float32"}
        run_merge(MergeConfiguration.model_validate(config), str(out), options)
        shutil.copy(recipe, out / "finished.yaml")


def faults_of(case):
    ours, theirs = Path("weightsmith", case), Path("mergekit", case)
    model, found = transformers.AutoModelForCausalLM.from_pretrained(ours, output_loading_info=True)
    yield from (f"{kind}: {sorted(names)}" for kind, names in found.items() if names)
    tokenizer, expected = (transformers.AutoTokenizer.from_pretrained(folder) for folder in (ours, theirs))
    if tokenizer.tokenize(SAMPLE) != expected.tokenize(SAMPLE):
        yield f"it tokenizes to {tokenizer.tokenize(SAMPLE)}, not {expected.tokenize(SAMPLE)}"
    if tokenizer.chat_template != expected.chat_template:
        yield "the chat template differs"
    if not model(torch.tensor([[1, len(tokenizer) - 1]]), use_cache=False).logits.isfinite().all():
        yield "its logits are not finite"


def load(*cases):
    faults = {}
    for case in cases:
        try:
            faults[case] = list(faults_of(case))
        except Exception as error:
            faults[case] = [repr(error)]
    print(json.dumps(faults))


if __name__ == "__main__":
    command, folder, *arguments = sys.argv[1:]
    os.chdir(folder)
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    {"merge": merge, "load": load}[command](*arguments)
