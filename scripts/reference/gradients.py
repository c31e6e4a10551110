"""Writes test/fixtures/gradients: Fisher values, losses and optimiser steps as PyTorch gives them.

    python scripts/reference/gradients.py

The models are the tiny ones of families.py, whose weights are a function of their names.
"""

import gzip
import io
import json
import tempfile
from pathlib import Path

import torch
import transformers as hf
from safetensors.torch import load_file
from torch.nn import functional as F

import families as tiny

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/gradients"
KEPT_PER_TENSOR = 23
IGNORED = -1
torch.set_grad_enabled(True)


def examples_for(model, size):
    """Texts without their padding, with one label, or one per token."""
    if size:
        return [({"pixel_values": image[None]}, [index]) for index, image in enumerate(tiny.image_inputs(*size)["pixel_values"])]
    batch, examples = tiny.text_inputs(model.config), []
    for index, length in enumerate(batch["attention_mask"].sum(1)):
        inputs = {name: value[index : index + 1, :length] for name, value in batch.items()}
        ids, name = inputs["input_ids"][0].tolist(), type(model).__name__
        if "Sequence" in name:
            examples.append((inputs, [index]))
        elif "Token" in name:
            examples.append((inputs, [IGNORED] + [token % 3 for token in ids[1:]]))
        else:
            examples.append((inputs, ids[1:] + [IGNORED]))
    return examples


def replace_by_fisher(model, examples):
    totals = [torch.zeros_like(weight) for weight in model.parameters()]
    for inputs, labels in examples:
        model.zero_grad()
        logits = model(**inputs).logits.flatten(0, -2)
        F.cross_entropy(logits, torch.tensor(labels), ignore_index=IGNORED, reduction="sum").backward()
        for total, weight in zip(totals, model.parameters()):
            if weight.grad is not None:
                total += weight.grad**2 / len(examples)
    for total, weight in zip(totals, model.parameters()):
        weight.data = total
    for buffer in model.buffers():
        buffer.zero_()


def summary(tensor):
    """The sum, then evenly spaced elements."""
    values = tensor.flatten()
    kept = values[:: -(-len(values) // KEPT_PER_TENSOR) | 1]
    return [float(f"{value:.6g}") for value in [values.double().sum().item(), *kept.tolist()]]


def described(examples):
    def feed(value):
        return None if value.is_floating_point() else value.flatten().tolist()

    return [
        {"inputs": {name: {"shape": list(value.shape), "values": feed(value)} for name, value in inputs.items()}, "labels": labels}
        for inputs, labels in examples
    ]


def built(architecture, options, size=None):
    model, config, tensors = tiny.reloaded(getattr(hf, architecture), options)
    examples = examples_for(model, size)
    replace_by_fisher(model, examples)
    with tempfile.TemporaryDirectory() as folder:
        # Saving gives the tensors the names that they have in a checkpoint.
        model.save_pretrained(folder)
        values = load_file(Path(folder, "model.safetensors"))
        fisher = {name: summary(value) for name, value in values.items() if value.is_floating_point()}
    shapes = {name: list(tensors[name].shape) for name in fisher}
    return {"config": config, "shapes": shapes, "examples": described(examples), "fisher": fisher}


class Logits(torch.nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs):
        return self.model(**dict(zip(self.names, inputs))).logits


def exported(architecture, options, opset, size=None):
    model, _, _ = tiny.reloaded(getattr(hf, architecture), options)
    examples = examples_for(model, size)
    inputs, file = examples[0][0], io.BytesIO()
    wrapped = Logits(model, list(inputs)).eval()
    axes = {name: {0: "batch"} if size else {0: "batch", 1: "tokens"} for name in inputs}
    # Without folding, the weights keep their names and their layout.
    settings = dict(input_names=list(inputs), dynamic_axes=axes, opset_version=opset, do_constant_folding=False, dynamo=False)
    torch.onnx.export(wrapped, tuple(inputs.values()), file, **settings)
    (OUT / f"{architecture}.onnx.gz").write_bytes(gzip.compress(file.getvalue(), mtime=0))
    replace_by_fisher(model, examples)
    return {"examples": described(examples), "fisher": {name: summary(value) for name, value in wrapped.named_parameters()}}


def trained(optimiser, schedule, clip=None):
    """Twelve steps of a linear classifier, on one batch."""
    weight, bias = (torch.tensor(tiny.noise(count, seed)).requires_grad_() for count, seed in [(12, 1), (3, 2)])
    x, labels = torch.tensor(tiny.noise(20, 3)).reshape(5, 4), torch.tensor([0, 2, IGNORED, 1, 2])
    stepper = optimiser([weight, bias])
    scheduler, losses = hf.get_scheduler(schedule, stepper, 3, 12), []
    for _ in range(12):
        stepper.zero_grad()
        loss = F.cross_entropy(x @ weight.reshape(4, 3) + bias, labels, ignore_index=IGNORED)
        loss.backward()
        if clip:
            torch.nn.utils.clip_grad_norm_([weight, bias], clip)
        stepper.step()
        scheduler.step()
        losses.append(loss.item())
    return {"losses": losses, "weight": weight.tolist(), "bias": bias.tolist()}


def losses():
    ours, theirs = (torch.tensor(tiny.noise(24, seed)).reshape(2, 3, 4) * 3 for seed in (1, 2))
    student, teacher = (F.log_softmax(logits.flatten(0, 1) / 2, -1) for logits in (ours, theirs))
    return {"mse": F.mse_loss(ours, theirs).item(), "kl": 4 * F.kl_div(student, teacher, reduction="batchmean", log_target=True).item()}


def main():
    OUT.mkdir(parents=True, exist_ok=True)
    square, oblong = (12, 12), (45, 64)
    shallow = dict(num_hidden_layers=1)
    models = [
        # Wide enough for matrices whose gradients are squared by the runtime.
        ("BertForSequenceClassification", tiny.BERT | dict(intermediate_size=2048)),
        ("RobertaForTokenClassification", tiny.BERT),
        ("DistilBertForSequenceClassification", tiny.DISTILBERT),
        ("GPT2LMHeadModel", tiny.GPT2 | dict(n_inner=2048, vocab_size=2048)),
        ("LlamaForCausalLM", tiny.LLAMA),
        ("MistralForSequenceClassification", tiny.LLAMA | dict(sliding_window=3)),
        ("Qwen2ForTokenClassification", tiny.LLAMA),
        ("Qwen3ForCausalLM", tiny.LLAMA | dict(tie_word_embeddings=True)),
        ("ViTForImageClassification", tiny.VIT, square),
        ("CLIPForImageClassification", tiny.CLIP, square),
        ("ResNetForImageClassification", tiny.RESNET, oblong),
        ("MobileNetV2ForImageClassification", tiny.MOBILENET, oblong),
    ]
    exports = [
        ("BertForSequenceClassification", tiny.BERT | shallow, 14),
        ("GPT2LMHeadModel", tiny.GPT2 | dict(n_layer=1, use_cache=False), 17),
        ("LlamaForCausalLM", tiny.LLAMA | shallow | dict(use_cache=False), 20),
        ("ViTForImageClassification", tiny.VIT | shallow, 11, square),
        ("ResNetForImageClassification", tiny.RESNET | dict(hidden_sizes=[8, 16], depths=[1, 1]), 12, oblong),
    ]
    optim = torch.optim
    references = {
        "built": {model[0]: built(*model) for model in models},
        "exported": {model[0]: exported(*model) for model in exports},
        "trained": {
            "adam": trained(lambda weights: optim.Adam(weights, 0.1), "constant_with_warmup"),
            "adamw": trained(lambda weights: optim.AdamW(weights, 0.1, (0.8, 0.9), weight_decay=0.2), "cosine"),
            "sgd": trained(lambda weights: optim.SGD(weights, 0.5), "linear", clip=0.3),
            "momentum": trained(lambda weights: optim.SGD(weights, 0.3, momentum=0.9, weight_decay=0.1), "cosine"),
        },
        "losses": losses(),
    }
    (OUT / "references.json.gz").write_bytes(gzip.compress(json.dumps(references).encode(), mtime=0))


if __name__ == "__main__":
    main()
