"""Writes test/fixtures/mergekit: small models, mergekit recipes, and mergekit's results for them.

Run it with the Python of an environment that has mergekit.
"""

import os
import tempfile
from pathlib import Path

import torch
import yaml
from mergekit.scripts.merge_raw_pytorch import main as mergekit_pytorch
from safetensors.torch import load_file, save_file

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/mergekit"
SHAPES = {"dense.weight": (23, 31), "dense.bias": (23,), "conv.weight": (4, 3, 3, 3)}
EXPERTS = ["a", "b", "c"]

# Name: method, shared parameters, and each expert's own.
CASES = {
    "ties": ("ties", {}, {"density": [0.5] * 3, "weight": [1.0] * 3}),
    "ties-dense": ("ties", {}, {"density": [1.0] * 3, "weight": [1.0] * 3}),
    "ties-weighted": (
        "ties",
        {"lambda": 1.3, "int8_mask": True},
        {"density": [0.2, 0.7, 0.45], "weight": [0.5, 1.25, 0.3]},
    ),
    "ties-negative": ("ties", {}, {"density": [0.6] * 3, "weight": [1.0, -0.4, 0.7]}),
    "ties-summed": ("ties", {"normalize": False}, {"density": [0.3] * 3, "weight": [0.6, 1, -0.2]}),
    "task-arithmetic": ("task_arithmetic", {"lambda": 0.7}, {"weight": [1.0, -0.5, 0.25]}),
    "task-arithmetic-normalized": (
        "task_arithmetic",
        {"normalize": True},
        {"weight": [2, -0.5, 1]},
    ),
    "linear": ("linear", {}, {"weight": [1.0, 3.0, -0.5]}),
    "linear-summed": ("linear", {"normalize": False}, {"weight": [0.2, 0.3, 0.4]}),
}


def write_models():
    torch.manual_seed(0)
    base = {name: torch.randn(shape) for name, shape in SHAPES.items()}
    save_file(base, "base.safetensors")
    for expert in EXPERTS:
        tuned = {name: value + 0.1 * torch.randn(value.shape) for name, value in base.items()}
        # Which of several equal magnitudes mergekit keeps is unspecified.
        assert all((tuned[n] - base[n]).abs().unique().numel() == base[n].numel() for n in base)
        save_file(tuned, f"{expert}.safetensors")


def recipe_of(method, shared, own):
    recipe = {"merge_method": method, "dtype": "float32"}
    if method != "linear":
        recipe["base_model"] = "base.safetensors"
    recipe["models"] = [
        {"model": f"{expert}.safetensors", "parameters": {key: own[key][index] for key in own}}
        for index, expert in enumerate(EXPERTS)
    ]
    return recipe | ({"parameters": shared} if shared else {})


def main():
    OUT.mkdir(parents=True, exist_ok=True)
    os.chdir(OUT)
    write_models()
    results = {}
    for case, settings in CASES.items():
        Path(f"{case}.yaml").write_text(yaml.safe_dump(recipe_of(*settings), sort_keys=False))
        with tempfile.TemporaryDirectory() as folder:
            mergekit_pytorch([f"{case}.yaml", folder, "--quiet"], standalone_mode=False)
            for name, value in load_file(next(Path(folder).glob("*.safetensors"))).items():
                results[f"{case}/{name}"] = value.clone()
    save_file(results, "results.safetensors")


main()
