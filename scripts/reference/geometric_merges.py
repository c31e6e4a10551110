"""Writes test/fixtures/geometric: small models, and mergekit's geometric merges of them.

Run it with the Python of an environment that has mergekit.
"""

import json
import tempfile
from pathlib import Path

import torch
import yaml
from mergekit.scripts.merge_raw_pytorch import main as mergekit_pytorch
from safetensors.torch import load_file, save_file

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/geometric"
# Name: shape, and how far the experts are from the base.
TENSORS = {
    "near.weight": ((6, 9), 0.01),
    "far.weight": ((7, 10), 1.0),
    "far.bias": ((7,), 0.3),
    "conv.weight": ((3, 2, 2, 5), 0.3),
}
ROWS = {"nuslerp_flatten": False}
COLUMNS = ROWS | {"nuslerp_row_wise": True}

# Name: method, whether there is a base, experts, and parameters. A list has a value per expert.
CASES = {
    "slerp": ("slerp", True, "a", {"t": 0.3}),
    "slerp beyond the expert": ("slerp", True, "b", {"t": 1.4}),
    "nuslerp": ("nuslerp", False, "ab", {"weight": [0.6, 1.5]}),
    "nuslerp of changes": ("nuslerp", True, "ab", {"weight": [0.7, 0.3]}),
    "nuslerp by rows": ("nuslerp", False, "ac", ROWS | {"weight": [1, 2]}),
    "nuslerp by columns": ("nuslerp", True, "bc", COLUMNS | {"weight": [1, 2]}),
    "multislerp": ("multislerp", False, "abc", {"weight": [1, 2, 0.5]}),
    "multislerp of changes": (
        "multislerp",
        True,
        "abc",
        {"weight": [0.5, 0.8, -0.1], "normalize_weights": False},
    ),
    "karcher": ("karcher", False, "abc", {}),
    "karcher in one step": ("karcher", False, "abc", {"max_iter": 1}),
    "model_stock": ("model_stock", True, "abc", {}),
    "model_stock by filters": ("model_stock", True, "abc", {"filter_wise": True}),
    "passthrough": ("passthrough", False, "c", {"scale": [0.7]}),
}


def write_models():
    torch.manual_seed(0)
    base = {name: torch.randn(shape) for name, (shape, _) in TENSORS.items()}
    common = {name: torch.randn(shape) for name, (shape, _) in TENSORS.items()}
    save_file(base, OUT / "base.safetensors")
    for expert, length in zip("abc", [1.0, 0.6, 1.5]):
        tuned = {
            name: base[name] + length * distance * (0.7 * common[name] + torch.randn(shape))
            for name, (shape, distance) in TENSORS.items()
        }
        save_file(tuned, OUT / f"{expert}.safetensors")


def recipe_of(method, has_base, experts, parameters):
    own = {name: value for name, value in parameters.items() if isinstance(value, list)}
    return {
        "merge_method": method,
        "dtype": "float32",
        "base_model": str(OUT / "base.safetensors") if has_base else None,
        "models": [
            {
                "model": str(OUT / f"{expert}.safetensors"),
                "parameters": {name: values[index] for name, values in own.items()},
            }
            for index, expert in enumerate(experts)
        ],
        "parameters": {name: value for name, value in parameters.items() if name not in own},
    }


def main():
    OUT.mkdir(parents=True, exist_ok=True)
    write_models()
    results = {}
    for case, settings in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            recipe = Path(folder) / "recipe.yaml"
            recipe.write_text(yaml.safe_dump(recipe_of(*settings)))
            mergekit_pytorch([str(recipe), folder, "--quiet"], standalone_mode=False)
            for name, value in load_file(next(Path(folder).glob("*.safetensors"))).items():
                results[f"{case}/{name}"] = value.clone()
    save_file(results, OUT / "results.safetensors", {"cases": json.dumps(CASES)})


main()
