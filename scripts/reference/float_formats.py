"""Writes test/fixtures/formats: float codes as ml_dtypes reads and rounds them, and a file
of every dtype that torch saves through the safetensors library.

Needs numpy, ml_dtypes, torch and safetensors.
"""

import hashlib
import json
from pathlib import Path

import ml_dtypes
import numpy as np
import torch
from safetensors.torch import save_file

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/formats"

WRITABLE = {
    "F16": np.float16,
    "BF16": ml_dtypes.bfloat16,
    "F8_E5M2": ml_dtypes.float8_e5m2,
    "F8_E4M3": ml_dtypes.float8_e4m3fn,
    "F8_E5M2FNUZ": ml_dtypes.float8_e5m2fnuz,
    "F8_E4M3FNUZ": ml_dtypes.float8_e4m3fnuz,
}
READ_ONLY = {
    "F8_E8M0": ml_dtypes.float8_e8m0fnu,
    "F6_E2M3": ml_dtypes.float6_e2m3fn,
    "F6_E3M2": ml_dtypes.float6_e3m2fn,
    "F4": ml_dtypes.float4_e2m1fn,
}


def digest(array):
    return hashlib.sha256(array.tobytes()).hexdigest()


def rounding_inputs(values):
    """Every value, each midpoint between neighbours, and the float32 on either side of it."""
    ladder = np.unique(np.abs(values[np.isfinite(values)])).astype(np.float64)
    midpoints = ((ladder[:-1] + ladder[1:]) / 2).astype(np.float32)
    below, above = (np.nextafter(midpoints, np.float32(to)) for to in (0, np.inf))
    positive = np.concatenate([ladder.astype(np.float32), below, midpoints, above])
    return np.concatenate([positive, -positive])


def describe(name, dtype):
    bits = ml_dtypes.finfo(dtype).bits
    codes = np.arange(1 << bits, dtype=np.uint16 if bits == 16 else np.uint8)
    values = codes.view(dtype).astype(np.float32)
    entry = {"bits": bits}
    if bits == 16:
        # A digest stands for the 65,536 values. NaN has many bit patterns, so it becomes one.
        entry["decoded"] = digest(np.where(np.isnan(values), np.float32("nan"), values))
    else:
        entry["values"] = [repr(float(value)) for value in values]
    if name in WRITABLE:
        entry["rounded"] = digest(rounding_inputs(values).astype(dtype))
    return entry


def torch_tensors():
    floats = torch.tensor([[0.0, -1.5, 0.3], [7.0, -0.011, 96.0]], dtype=torch.float64)
    tensors = {
        name: floats.to(getattr(torch, dtype))
        for name, dtype in {
            "F64": "float64",
            "F32": "float32",
            "F16": "float16",
            "BF16": "bfloat16",
            "F8_E5M2": "float8_e5m2",
            "F8_E4M3": "float8_e4m3fn",
        }.items()
    }
    for bits in (8, 16, 32, 64):
        for name, dtype in ((f"I{bits}", f"int{bits}"), (f"U{bits}", f"uint{bits}")):
            limits = np.iinfo(dtype)
            values = [max(limits.min, 1 - 2**53), 0, 5, min(limits.max, 2**53 - 1)]
            tensors[name] = torch.from_numpy(np.array(values, dtype=dtype))
    tensors["BOOL"] = torch.tensor([True, False, True])
    return tensors


def main():
    OUT.mkdir(parents=True, exist_ok=True)
    with np.errstate(invalid="ignore"):
        codes = {name: describe(name, dtype) for name, dtype in (WRITABLE | READ_ONLY).items()}
    (OUT / "codes.json").write_text(json.dumps(codes) + "\n")

    tensors = torch_tensors()
    expected = {
        name: {"shape": list(tensor.shape), "values": tensor.double().flatten().tolist()}
        for name, tensor in tensors.items()
    }
    (OUT / "dtypes.json").write_text(json.dumps(expected) + "\n")
    tensors["C64"] = torch.tensor([1 + 2j], dtype=torch.complex64)
    save_file(tensors, OUT / "dtypes.safetensors", {"format": "pt"})


main()
