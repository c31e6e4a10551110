"""Writes test/fixtures/sparse: small models, and mergekit's deterministic sparse merges of them.

Run it with the Python of an environment that has mergekit.
"""

import json
import tempfile
from pathlib import Path

import torch
import yaml
from mergekit.scripts.merge_raw_pytorch import main as mergekit_pytorch
from safetensors.torch import load_file, save_file

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/sparse"
# Name: shape, and how far the experts are from the base.
TENSORS = {
    "far.weight": ((9, 13), 0.3),
    "near.weight": ((4, 7), 0.0003),
    "far.bias": ((7,), 0.3),
    "conv.weight": ((3, 2, 2, 5), 0.3),
    "pointwise.weight": ((3, 4, 1, 1), 0.3),
}
WEIGHTS = {"weight": [1, 0.6, -0.3]}
BAND = WEIGHTS | {"density": [0.5, 0.95, 0.2]}

# Name: method, experts, and parameters. A list has a value per expert.
CASES = {
    "ties rescaled": ("ties", "abc", WEIGHTS | {"density": [0.3, 1, 0.6], "rescale": True}),
    "breadcrumbs": ("breadcrumbs", "abc", BAND | {"gamma": [0.1, 0.2, 0.05], "lambda": 0.7}),
    "breadcrumbs normalized": ("breadcrumbs", "abc", BAND | {"normalize": True, "rescale": True}),
    "breadcrumbs_ties": ("breadcrumbs_ties", "abc", BAND | {"gamma": 0.1}),
    "dare_ties of everything": ("dare_ties", "abc", WEIGHTS),
    "della of everything": ("della", "abc", WEIGHTS),
    "sce": ("sce", "abc", {}),
    "sce of a part": ("sce", "abc", {"select_topk": 0.3}),
    "ram": ("ram", "abc", {}),
    "ramplus_tl": ("ramplus_tl", "abc", {}),
    "ramplus_tl uncapped": ("ramplus_tl", "abc", {"r": 0.5, "alpha": 3, "epsilon": 0.2}),
    "nearswap": ("nearswap", "a", {"t": 0.1}),
    "arcee_fusion": ("arcee_fusion", "b", {}),
}


def write_models():
    torch.manual_seed(0)
    base = {name: torch.randn(shape) for name, (shape, _) in TENSORS.items()}
    save_file(base, OUT / "base.safetensors")
    for expert in "abc":
        tuned = {
            name: base[name] + distance * torch.randn(shape) * (torch.rand(shape) < 0.8)
            for name, (shape, distance) in TENSORS.items()
        }
        save_file(tuned, OUT / f"{expert}.safetensors")


def recipe_of(method, experts, parameters):
    own = {name: value for name, value in parameters.items() if isinstance(value, list)}
    return {
        "merge_method": method,
        # In float32, rounding outweighs the divergence of a row that moved little.
        "dtype": "float64" if method == "arcee_fusion" else "float32",
        "base_model": str(OUT / "base.safetensors"),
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
                results[f"{case}/{name}"] = value.float().clone()
    save_file(results, OUT / "results.safetensors", {"cases": json.dumps(CASES)})


if __name__ == "__main__":
    main()
