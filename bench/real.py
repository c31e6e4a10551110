"""Checks the built CLI on real checkpoints from the local Hugging Face cache, and prints figures.

    python bench/real.py [--mergekit PATH_TO_mergekit-pytorch] [CHECK...]

Needs torch, transformers, safetensors, onnx and onnxruntime. Downloads nothing.
"""

import argparse
import json
import os
import subprocess
import tempfile
from pathlib import Path

os.environ["HF_HUB_OFFLINE"] = "1"

import numpy as np
import onnx
import onnxruntime
import torch
import transformers
from huggingface_hub import try_to_load_from_cache
from onnx import numpy_helper
from safetensors.numpy import load_file, save_file

ROOT = Path(__file__).resolve().parents[1]
CLI = ["node", ROOT / "dist/cli.js"]
SENTENCE = "Ada Lovelace loved this film about London."


def cached(repository):
    config = try_to_load_from_cache(repository, "config.json")
    if not isinstance(config, str):
        raise SystemExit(f"{repository} is not in the Hugging Face cache.")
    return Path(config).parent


def weightsmith(*arguments):
    return json.loads(subprocess.check_output([*CLI, *arguments, "--json"]))


def merge(base, experts, out, *settings):
    flags = [part for setting in settings for part in ("--set", setting)]
    return weightsmith("merge", "--method", "ties", "--base", base, *experts, "--out", out, *flags)


def logits(kind, folder):
    model, loading = kind.from_pretrained(folder, output_loading_info=True)
    assert not loading["missing_keys"] and not loading["mismatched_keys"], loading
    tokens = transformers.AutoTokenizer.from_pretrained(folder)(SENTENCE, return_tensors="pt")
    with torch.no_grad():
        return model.eval()(input_ids=tokens["input_ids"]).logits


def ties(scratch):
    sample = ROOT / "media/sample"
    base, *experts = (
        sample / name / "model.safetensors" for name in ("base", "faded", "flipped", "noisy")
    )
    origin, tuned = load_file(base), [load_file(expert) for expert in experts]
    for density in (0.2, 0.5, 1.0):
        parameters = {"density": density, "weight": 1.0}
        recipe = {
            "merge_method": "ties",
            "base_model": str(base),
            "models": [{"model": str(expert), "parameters": parameters} for expert in experts],
            "dtype": "float32",
        }
        file, ours, theirs = (scratch / f"{name}{density}" for name in ("recipe", "ours", "theirs"))
        file.write_text(json.dumps(recipe))
        subprocess.run([options.mergekit, file, theirs], check=True, capture_output=True)
        weightsmith("run", file, "--out", ours)
        ours, theirs = (load_file(next(out.glob("*.safetensors"))) for out in (ours, theirs))
        gap = tied = 0
        for name, start in origin.items():
            at_cut = np.zeros(start.shape, bool)
            for expert in tuned:
                size, keep = np.abs(expert[name] - start), int(density * start.size)
                cut = np.sort(size, axis=None)[-keep]
                at_cut |= (size == cut) & ((size >= cut).sum() > keep)
            gap = max(gap, np.abs(ours[name] - theirs[name])[~at_cut].max(initial=0))
            tied += at_cut.sum()
        print(f"density {density}: within {gap:.1e} of mergekit, {tied} ties at the cut left out")
        assert gap < 1e-6


def fine_tune(scratch, base, expert, kind):
    base, expert = cached(base), cached(expert)
    diff = weightsmith("diff", expert, base)
    error = diff["overall"]["relativeError"]
    print(f"diff: {len(diff['tensors'])} tensors, relative error {error:.4f}")
    report = merge(base, [expert], scratch / "default", "density=0.5")
    [match] = report["experts"]
    print(f"merge: {match['matched']} matched, {match['renamed']} renamed, head {match['head']}")
    assert not report["warnings"], report["warnings"]
    merge(base, [expert], scratch / "sharded", "density=0.5", "shard_size=100000000")
    shards = len(list((scratch / "sharded").glob("*.safetensors")))
    whole, sharded = (
        logits(transformers.AutoModelForMaskedLM, scratch / out) for out in ("default", "sharded")
    )
    assert shards > 1 and whole.isfinite().all() and torch.equal(whole, sharded)
    merge(base, [expert], scratch / "head", "density=1", f"head={match['name']}")
    gap = (logits(kind, scratch / "head") - logits(kind, expert)).abs().max()
    print(f"loads whole and in {shards} shards")
    print(f"with the expert's head: logits within {gap:.1e} of the expert's")
    assert gap < 1e-4


def sst2(scratch):
    base = "distilbert/distilbert-base-uncased"
    kind = transformers.AutoModelForSequenceClassification
    fine_tune(scratch, base, f"{base}-finetuned-sst-2-english", kind)


def ner(scratch):
    kind = transformers.AutoModelForTokenClassification
    fine_tune(scratch, "google-bert/bert-base-cased", "dslim/bert-base-NER", kind)


def refusal(scratch):
    base = cached("distilbert/distilbert-base-uncased")
    expert = cached("distilbert/distilbert-base-cased-distilled-squad")
    command = [*CLI, "merge", "--method", "ties", "--base", base, expert, "--out", scratch / "out"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 2 and not any(scratch.iterdir())
    print(result.stderr.split(": ", 2)[-1].strip())


def initializers(model):
    return {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}


def minilm(scratch):
    folder = cached("Xenova/all-MiniLM-L6-v2") / "onnx"
    for file in sorted(folder.glob("*.onnx")):
        # Written again as safetensors, so that one diff compares every value with onnx's.
        model = onnx.load(file)
        arrays = initializers(model)
        for node in model.graph.node:
            if node.op_type == "Constant":
                arrays[node.output[0]] = numpy_helper.to_array(node.attribute[0].t)
        reference = scratch / "reference.safetensors"
        save_file({name: array.copy() for name, array in arrays.items()}, reference)
        diff = weightsmith("diff", file, reference)
        assert len(diff["tensors"]) == len(arrays)
        assert all(tensor["maxDifference"] == 0 for tensor in diff["tensors"])
        print(f"{file.name}: {len(arrays)} tensors equal to onnx's")

    base, random = folder / "model.onnx", np.random.default_rng(0)
    experts, tuned = [scratch / "a.onnx", scratch / "b.onnx"], []
    for expert in experts:
        model = onnx.load(base)
        for tensor in model.graph.initializer:
            array = numpy_helper.to_array(tensor)
            if array.dtype == np.float32:
                noise = random.standard_normal(array.shape, np.float32) * np.float32(0.002)
                tensor.raw_data = (array + noise).tobytes()
        onnx.save(model, expert)
        tuned.append(initializers(model))
    out = scratch / "merged.onnx"
    merge(base, experts, out, "density=1")
    onnx.checker.check_model(out, full_check=True)
    merged, original = onnx.load(out), onnx.load(base)
    assert merged.graph.node == original.graph.node
    gap, values = 0, initializers(merged)
    for name, start in initializers(original).items():
        changes = np.stack([expert[name] - start for expert in tuned])
        agrees = np.sign(changes) == np.where(changes.sum(0) >= 0, 1, -1)
        expected = start + (changes * agrees).sum(0) / np.maximum(agrees.sum(0), 1)
        gap = max(gap, np.abs(values[name] - expected).max())
    ids = np.array([[101, 7592, 2088, 102]])
    feed = {"input_ids": ids, "attention_mask": ids * 0 + 1, "token_type_ids": ids * 0}
    a, b = (onnxruntime.InferenceSession(path).run(None, feed)[0].ravel() for path in (out, base))
    cosine = a @ b / np.linalg.norm(a) / np.linalg.norm(b)
    print(f"merge: passes the checker, within {gap:.1e} of NumPy")
    print(f"in onnxruntime: cosine {cosine:.4f} with the base's output")
    assert gap < 1e-6 and cosine > 0.9


def axes(scratch):
    expected = {
        "distilbert/distilgpt2": {
            "h.0.attn.c_attn.weight": 1,
            "h.0.attn.c_proj.weight": 1,
            "h.5.mlp.c_proj.weight": 1,
            "wte.weight": 0,
        },
        "microsoft/resnet-50": {"embedder.convolution.weight": 0, "classifier.1.weight": 0},
    }
    for repository, tensors in expected.items():
        folder, out = cached(repository), scratch / repository
        arrays = load_file(folder / "model.safetensors")
        for ending, axis in tensors.items():
            name = next(name for name in arrays if name.endswith(ending))
            channels = weightsmith("inspect", folder, "--tensor", name)["channels"]
            rows = np.moveaxis(arrays[name], axis, 0).reshape(arrays[name].shape[axis], -1)
            assert channels["axis"] == axis
            assert channels["min"] == rows.min(1).tolist()
            assert channels["max"] == rows.max(1).tolist()
        merge(folder, [folder, folder], out, "density=0.5")
        merged = load_file(out / "model.safetensors")
        assert merged.keys() == arrays.keys()
        assert all(np.array_equal(merged[name], arrays[name]) for name in arrays)
        print(f"{repository}: ranges equal NumPy's; self-merge keeps all {len(arrays)} tensors")


CHECKS = {check.__name__: check for check in (ties, sst2, ner, refusal, minilm, axes)}

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--mergekit", default="mergekit-pytorch", help="mergekit's mergekit-pytorch")
parser.add_argument("checks", nargs="*", help=f"any of {', '.join(CHECKS)}; by default all")
options = parser.parse_args()
transformers.logging.set_verbosity_error()
transformers.logging.disable_progress_bar()
for check in options.checks or CHECKS:
    print(f"== {check}", flush=True)
    with tempfile.TemporaryDirectory() as temporary:
        CHECKS[check](Path(temporary))
