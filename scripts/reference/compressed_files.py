"""Writes the compressed-tensors files of test/fixtures/dequantize, and what that package reads from them.

Needs torch, transformers and compressed-tensors, and what quantized_files.py needs.
"""

import json

import torch
from compressed_tensors.compressors import BaseCompressor, ModelCompressor
from compressed_tensors.compressors.pack_quantized.helpers import pack_to_int32
from compressed_tensors.quantization import (
    QuantizationConfig,
    QuantizationScheme,
    apply_quantization_config,
)
from compressed_tensors.quantization.lifecycle.forward import dequantize
from compressed_tensors.quantization.utils import calculate_qparams
from quantized_files import OUT, normal, random, steps
from safetensors.numpy import save_file
from safetensors.torch import save_file as save_torch
from transformers import ViTConfig, ViTForImageClassification


def grid_of(weight, args):
    rows, columns = weight.shape
    if args.strategy == "tensor":
        return calculate_qparams(weight.min(), weight.max(), args)
    height, width = args.block_structure or (1, args.group_size or columns)
    blocks = weight.reshape(rows // height, height, columns // width, width)
    return calculate_qparams(blocks.amin((1, 3)), blocks.amax((1, 3)), args)


def compressed_layouts():
    """One module for each scheme, in one file with the config in its header."""
    packed = "pack-quantized"
    group = {"strategy": "group", "group_size": 8}
    schemes = {
        **{f"packed{bits}": (packed, {"num_bits": bits, "strategy": "channel"}) for bits in range(2, 9)},
        **{f"asymmetric{bits}": (packed, {"num_bits": bits, "symmetric": False, **group}) for bits in (3, 4, 8)},
        "packed_tensor": (packed, {"num_bits": 4, "symmetric": False, "strategy": "tensor"}),
        "int8": ("int-quantized", {"strategy": "channel"}),
        "int8_tensor": ("int-quantized", {"strategy": "tensor"}),
        "naive4": ("naive-quantized", {"num_bits": 4, "symmetric": False, **group}),
        "fp8": ("float-quantized", {"type": "float", "strategy": "channel"}),
        "fp8_block": ("float-quantized", {"type": "float", "strategy": "block", "block_structure": [4, 8]}),
    }
    tensors, groups, expected = {}, {}, {}
    for name, (form, weights) in schemes.items():
        scheme = QuantizationScheme(targets=[name], weights=weights, format=form)
        weight = torch.from_numpy(normal(12, 24))
        scale, zero = grid_of(weight, scheme.weights)
        compressor = BaseCompressor.get_value_from_registry(form)
        state = {"weight": weight, "weight_scale": scale, "weight_zero_point": zero}
        stored = compressor.compress(state, scheme)
        tensors.update({f"{name}.{part}": array.contiguous() for part, array in stored.items()})
        expected[f"{name}.weight"] = compressor.decompress(stored, scheme)["weight"].numpy()
        groups[name] = scheme.model_dump(mode="json", exclude_none=True)

    # Earlier versions stored the group of each column. Sorting the columns undoes that.
    scheme = QuantizationScheme(targets=["re:.*reordered$"], weights={"num_bits": 4, **group})
    order = torch.from_numpy(random.permutation(24))
    sorted_codes = torch.from_numpy(random.integers(-8, 8, (12, 24))).to(torch.int8)
    scale = torch.from_numpy(steps(12, 3))
    tensors["reordered.weight_packed"] = pack_to_int32(sorted_codes[:, order], 4)
    tensors["reordered.weight_g_idx"] = (order // 8).to(torch.int32)
    tensors["reordered.weight_scale"] = scale
    tensors["reordered.weight_shape"] = torch.tensor([12, 24])
    weight = dequantize(sorted_codes, scale, args=scheme.weights)[:, order]
    expected["reordered.weight"] = weight.contiguous().numpy()
    groups["reordered"] = scheme.model_dump(mode="json", exclude_none=True)

    config = json.dumps({"quant_method": "compressed-tensors", "config_groups": groups})
    save_torch(tensors, OUT / "layouts.safetensors", {"quantization_config": config})
    save_file(expected, OUT / "layouts-expected.safetensors")


def compressed_model():
    """A whole model as compressed-tensors saves it, and examples labelled with its own answers."""
    torch.manual_seed(0)
    sizes = {"hidden_size": 16, "intermediate_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2}
    config = ViTConfig(image_size=4, patch_size=2, num_channels=1, num_labels=6, initializer_range=0.5, **sizes)
    model = ViTForImageClassification(config).eval()
    model.save_pretrained(OUT / "vit-float")
    weights = {"num_bits": 3, "symmetric": False, "strategy": "group", "group_size": 8}
    groups = {"all": {"targets": ["Linear"], "weights": weights}}
    apply_quantization_config(model, QuantizationConfig(config_groups=groups))
    for module in model.modules():
        if hasattr(module, "weight_scale"):
            scale, zero = grid_of(module.weight.data, module.quantization_scheme.weights)
            module.weight_scale.data, module.weight_zero_point.data = scale, zero
    pixels = normal(48, 1, 4, 4)
    with torch.no_grad():
        labels = model(torch.from_numpy(pixels)).logits.argmax(-1).numpy()
    save_file({"pixel_values": pixels, "label": labels}, OUT / "vit-answers.safetensors")

    compressor = ModelCompressor.from_pretrained_model(model)
    compressor.compress_model(model)
    model.save_pretrained(OUT / "vit-packed")
    compressor.update_config(OUT / "vit-packed")


if __name__ == "__main__":
    torch.set_num_threads(1)
    OUT.mkdir(parents=True, exist_ok=True)
    compressed_layouts()
    compressed_model()
