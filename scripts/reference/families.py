"""Writes test/fixtures/families: tiny random models with the outputs that PyTorch gives for them.

    python scripts/reference/families.py

Needs torch, transformers, safetensors and onnx. The weights are not stored: each tensor is a
function of its name and size, which test/families/cases.ts repeats.
"""

import gzip
import json
import tempfile
import zlib
from pathlib import Path

import numpy as np
import torch
import transformers as hf
from safetensors.torch import load_file, save_file
from torch.nn import functional as F

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/families"
torch.set_num_threads(1)
torch.set_grad_enabled(False)
hf.logging.disable_progress_bar()


def noise(count, seed):
    """The function of the same name in test/support/numbers.ts."""
    u32 = np.uint32
    bits = np.arange(1, count + 1, dtype=u32) * u32(0x9E3779B1) ^ u32((seed + 1) * 0x632BE5AB % 2**32)
    bits = (bits ^ bits >> 15) * u32(0x2C1B3C6D)
    bits = (bits ^ bits >> 13) * u32(0x297A2D39)
    return ((bits ^ bits >> 16).view(np.int32) / 2**31).astype(np.float32)


def filled(name, shape):
    """Large enough that attention is far from uniform and that a signal survives many layers."""
    count = int(np.prod(shape))
    values = noise(count, zlib.crc32(name.encode()) % 65536).astype(np.float64)
    if len(shape) > 1:
        values *= (4 * shape[0] / count) ** 0.5
    else:
        values = values / 4 + name.endswith(("weight", "running_var"))
    return torch.tensor(values, dtype=torch.float32).reshape(shape)


def text_inputs(config):
    ids = torch.tensor(np.abs(noise(27, 1)) * 17).long().reshape(3, 9) + 3
    mask = (torch.arange(9) < torch.tensor([[9], [6], [2]])).long()
    inputs = {"input_ids": ids.masked_fill(mask == 0, config.pad_token_id or 0), "attention_mask": mask}
    if config.model_type == "bert":
        inputs["token_type_ids"] = (torch.arange(9) > 3) * mask
    return inputs


def image_inputs(height, width):
    return {"pixel_values": torch.tensor(noise(6 * height * width, 2)).reshape(2, 3, height, width)}


def record(config, tensors, inputs, task, output):
    return {
        "config": config,
        "shapes": {name: list(value.shape) for name, value in tensors.items() if value.is_floating_point()},
        "inputs": {
            name: {"shape": list(value.shape), "values": None if value.is_floating_point() else value.flatten().tolist()}
            for name, value in inputs.items()
        },
        "task": task,
        "shape": list(output.shape),
        "output": [round(value, 5) for value in output.flatten().tolist()],
    }


def reloaded(kind, options, edits=None):
    """The model as transformers loads it from a folder with our weights and the edited config."""
    with tempfile.TemporaryDirectory() as folder:
        kind(kind.config_class(**options)).save_pretrained(folder)
        weights, config_file = Path(folder, "model.safetensors"), Path(folder, "config.json")
        tensors = {
            name: filled(name, value.shape) if value.is_floating_point() else value.clone()
            for name, value in load_file(weights).items()
        }
        save_file(tensors, weights, {"format": "pt"})
        config = json.loads(config_file.read_text())
        if edits:
            config.pop("rope_parameters", None)
            config.pop("layer_types", None)
            config |= edits
        config_file.write_text(json.dumps(config))
        return kind.from_pretrained(folder, attn_implementation="eager").eval(), config, tensors


TASKS = {
    "SequenceClassification": "classification",
    "ImageClassification": "classification",
    "TokenClassification": "token_classification",
    "CausalLM": "language_model",
    "LMHeadModel": "language_model",
}


def case(architecture, options, edits=None, size=None, features=None):
    model, config, tensors = reloaded(getattr(hf, architecture), options, edits)
    inputs = image_inputs(*size) if size else text_inputs(model.config)
    task = next((task for ending, task in TASKS.items() if architecture.endswith(ending)), "features")
    if task != "features":
        output = model(**inputs).logits
    else:
        output = features(model, inputs) if features else model.base_model(**inputs).last_hidden_state
    return record(config, tensors, inputs, task, output)


def timm_case(architecture, bottleneck, groups, classes):
    """timm's ResNet in plain PyTorch; bench/logits.py checks a published one against timm itself."""
    tensors = {}

    def tensor(name, *shape):
        return tensors.setdefault(name, filled(name, shape))

    def conv(x, name, norm, channels, kernel, stride=1, groups=1):
        weight = tensor(f"{name}.weight", channels, x.shape[1] // groups, kernel, kernel)
        statistics = [tensor(f"{norm}.{part}", channels) for part in ("running_mean", "running_var", "weight", "bias")]
        return F.batch_norm(F.conv2d(x, weight, None, stride, kernel // 2, 1, groups), *statistics)

    inputs = image_inputs(45, 64)
    x = F.max_pool2d(conv(inputs["pixel_values"], "conv1", "bn1", 8, 7, 2).relu(), 3, 2, 1)
    for stage, depth in enumerate([2, 1, 2, 1], 1):
        for index in range(depth):
            at, stride, channels = f"layer{stage}.{index}", 2 if stage > 1 and index == 0 else 1, 8 * stage
            steps = [(4, 1), (4, 3, stride, groups), (channels, 1)] if bottleneck else [(channels, 3, stride), (channels, 3)]
            y = x
            for number, step in enumerate(steps, 1):
                y = conv(y.relu() if number > 1 else y, f"{at}.conv{number}", f"{at}.bn{number}", *step)
            if x.shape != y.shape:
                x = conv(x, f"{at}.downsample.0", f"{at}.downsample.1", channels, 1, stride)
            x = (x + y).relu()
    x = x.mean((2, 3))
    if classes:
        x = F.linear(x, tensor("fc.weight", classes, 32), tensor("fc.bias", classes))
    config = {"architecture": architecture, "num_classes": classes}
    return record(config, tensors, inputs, "classification" if classes else "features", x)


LAYERS = dict(hidden_size=16, num_hidden_layers=2, num_attention_heads=4, intermediate_size=24)
TEXT = dict(vocab_size=20, max_position_embeddings=64, num_labels=3, bos_token_id=2, eos_token_id=2)
BERT = LAYERS | TEXT
DISTILBERT = TEXT | dict(dim=16, n_layers=2, n_heads=4, hidden_dim=24)
GPT2 = TEXT | dict(n_embd=16, n_layer=2, n_head=4, pad_token_id=0)
LLAMA = BERT | dict(num_key_value_heads=2, head_dim=8, pad_token_id=0)
VIT = LAYERS | dict(image_size=12, patch_size=4, num_labels=3)
CLIP = dict(vision_config=VIT, text_config=BERT, projection_dim=6, num_labels=3)
RESNET = dict(embedding_size=8, hidden_sizes=[8, 16, 24], depths=[2, 1, 2], num_labels=3)
MOBILENET = dict(depth_multiplier=0.35, num_labels=3)
SLIDING = dict(use_sliding_window=True, sliding_window=3, max_window_layers=1)
SCALINGS = {
    "linear": dict(factor=3.0),
    "llama3": dict(factor=8.0, low_freq_factor=1.0, high_freq_factor=4.0, original_max_position_embeddings=32),
    "yarn": dict(factor=2.0, original_max_position_embeddings=32),
}


def pooled(model, inputs):
    return model(**inputs).pooler_output.flatten(1)


def cases():
    for family, options in dict(Bert=BERT, Roberta=BERT, DistilBert=DISTILBERT).items():
        for head in ("Model", "ForSequenceClassification", "ForTokenClassification", "ForMaskedLM", "ForQuestionAnswering"):
            yield family + head, case(family + head, options | dict(num_labels=2 if "Question" in head else 3))
    for name in ("XLMRobertaForSequenceClassification", "CamembertForTokenClassification"):
        yield name, case(name, BERT)
    for activation in ("gelu_fast", "gelu_pytorch_tanh", "relu", "swish", "tanh"):
        yield f"BERT with {activation}", case("BertForSequenceClassification", BERT | dict(hidden_act=activation))

    for head in ("Model", "LMHeadModel", "ForSequenceClassification", "ForTokenClassification"):
        yield "GPT2" + head, case("GPT2" + head, GPT2)
    unusual = dict(tie_word_embeddings=False, n_inner=24, scale_attn_weights=False, scale_attn_by_inverse_layer_idx=True)
    yield "GPT-2 untied and scaled by layer", case("GPT2LMHeadModel", GPT2 | unusual)

    for family in ("Llama", "Mistral", "Qwen2", "Qwen3"):
        for head in ("Model", "ForCausalLM", "ForSequenceClassification", "ForTokenClassification"):
            yield family + head, case(family + head, LLAMA)
    unusual = dict(tie_word_embeddings=True, attention_bias=True, mlp_bias=True, num_key_value_heads=4)
    yield "Llama tied, with biases", case("LlamaForCausalLM", LLAMA | unusual)
    yield "Llama with one key head", case("LlamaForCausalLM", LLAMA | dict(num_key_value_heads=1))
    for kind, scaling in SCALINGS.items():
        new = dict(rope_parameters=scaling | dict(rope_type=kind, rope_theta=50.0))
        old = dict(rope_scaling=scaling | dict(type=kind), rope_theta=200.0)
        yield f"{kind} in rope_parameters", case("LlamaForCausalLM", LLAMA, new)
        yield f"{kind} in rope_scaling", case("LlamaForCausalLM", LLAMA, old)
    tuned = dict(rope_type="yarn", beta_fast=3, beta_slow=0.5, truncate=False, mscale=2.0, mscale_all_dim=0.5)
    yield "yarn with every option", case("LlamaForCausalLM", LLAMA, dict(rope_scaling=SCALINGS["yarn"] | tuned, rope_theta=50.0))
    yield "Mistral with a window", case("MistralForCausalLM", LLAMA | dict(sliding_window=3))
    yield "Mistral without a window", case("MistralForCausalLM", LLAMA | dict(sliding_window=None))
    yield "Qwen3 with layer_types", case("Qwen3ForCausalLM", LLAMA | SLIDING)
    yield "Qwen2 with max_window_layers", case("Qwen2ForCausalLM", LLAMA, SLIDING)
    yield "Qwen2 with its window off", case("Qwen2ForCausalLM", LLAMA, SLIDING | dict(use_sliding_window=False))

    square = (12, 12)
    for name in ("ViTModel", "ViTForImageClassification"):
        yield name, case(name, VIT, size=square)
    oblong = VIT | dict(image_size=[8, 12], qkv_bias=False)
    yield "ViT oblong, without biases", case("ViTForImageClassification", oblong, size=(8, 12))
    yield "CLIPVisionModel", case("CLIPVisionModel", VIT, size=square, features=pooled)
    name = "CLIPVisionModelWithProjection"
    yield name, case(name, VIT | dict(projection_dim=6), size=square, features=lambda model, x: model(**x).image_embeds)
    yield "CLIPModel", case("CLIPModel", CLIP, size=square, features=lambda model, x: model.get_image_features(**x).pooler_output)
    yield "CLIPForImageClassification", case("CLIPForImageClassification", CLIP, size=square)

    size, name = (45, 64), "ResNetForImageClassification"
    yield "ResNetModel", case("ResNetModel", RESNET, size=size, features=pooled)
    yield name, case(name, RESNET, size=size)
    yield "ResNet basic, with silu", case(name, RESNET | dict(layer_type="basic", hidden_act="silu"), size=size)
    early = dict(downsample_in_first_stage=True, downsample_in_bottleneck=True, hidden_act="silu")
    yield "ResNet that strides early", case(name, RESNET | early, size=size)
    yield "timm resnet", timm_case("resnet18", False, 1, 3)
    yield "timm resnext without a head", timm_case("resnext50_32x4d", True, 2, 0)
    name = "MobileNetV2ForImageClassification"
    yield "MobileNetV2Model", case("MobileNetV2Model", MOBILENET | dict(finegrained_output=False), size=size, features=pooled)
    yield name, case(name, MOBILENET, size=size)
    yield "MobileNetV2 dilated", case(name, MOBILENET | dict(output_stride=8, first_layer_is_expansion=False), size=size)
    yield "MobileNetV2 padded evenly", case(name, MOBILENET | dict(tf_padding=False), size=size)


class Logits(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, input_ids, attention_mask):
        return self.model(input_ids=input_ids, attention_mask=attention_mask, return_dict=False)[0]


def export(name, architecture, options, **export_options):
    """Exports a freshly initialised model, whose equal biases and norms the exporter shares."""
    torch.manual_seed(0)
    kind = getattr(hf, architecture)
    model = kind(kind.config_class(**options, attn_implementation="eager")).eval()
    model.save_pretrained(OUT / name)
    (OUT / name / "generation_config.json").unlink(missing_ok=True)
    is_text = model.main_input_name == "input_ids"
    inputs = text_inputs(model.config) if is_text else image_inputs(45, 64)
    torch.onnx.export(
        Logits(model).eval() if is_text else model,
        tuple(inputs.values()),
        OUT / f"{name}.onnx",
        input_names=list(inputs),
        output_names=["logits"],
        dynamic_axes={key: {0: "batch", 1: "tokens"} if is_text else {0: "batch"} for key in inputs},
        dynamo=False,
        **export_options,
    )
    return case(architecture, options, size=None if is_text else (45, 64))


def exports():
    small = BERT | dict(embedding_size=8)
    yield "electra", export("electra", "ElectraForSequenceClassification", small)
    yield "albert", export("albert", "AlbertForSequenceClassification", small)
    neox = BERT | dict(num_attention_heads=2, pad_token_id=0, use_cache=False, tie_word_embeddings=True)
    yield "neox", export("neox", "GPTNeoXForCausalLM", neox)
    resnet = RESNET | dict(hidden_sizes=[8], depths=[1])
    yield "folded", export("folded", "ResNetForImageClassification", resnet)
    yield "unfolded", export("unfolded", "ResNetForImageClassification", resnet, do_constant_folding=False)


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    for made in (cases, exports):
        (OUT / f"{made.__name__}.json.gz").write_bytes(gzip.compress(json.dumps(dict(made())).encode(), mtime=0))
