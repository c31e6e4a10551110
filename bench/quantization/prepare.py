"""Builds one task of the quantization benchmarks: PyTorch's float export, and its examples as arrays.

    python bench/quantization/prepare.py TASK FOLDER DATA FASHION_MNIST

Calibration and test examples never overlap. Prints what Weightsmith is to be given, as JSON.
"""

import json
import shutil
import sys
from pathlib import Path

import numpy as np
import torch
import transformers as hf
from PIL import Image
from transformers.pytorch_utils import Conv1D

ROOT = Path(__file__).resolve().parents[2]
sys.path += [str(ROOT / "bench"), str(ROOT / "scripts" / "sample")]

from inference import groups, locate, read_jsonl, spread
from train import pixels, read_split

SAMPLE = ROOT / "media" / "sample"
CALIBRATION_SENTENCES = 256
WINDOW, CALIBRATION_WINDOWS, TEST_WINDOWS = 256, 32, 32
CALIBRATION_PHOTOS = 32
CALIBRATION_GARMENTS = 256
SPOT_CHECKS = 2


class Logits(torch.nn.Module):
    def __init__(self, model, names):
        super().__init__()
        self.model, self.names = model, names

    def forward(self, *inputs):
        return self.model(**dict(zip(self.names, inputs))).logits


def export(model, arrays, path, **options):
    inputs = {name: torch.tensor(values[:2]) for name, values in arrays.items() if name != "label"}
    axes = {0: "batch", 1: "tokens"} if "input_ids" in inputs else {0: "batch"}
    torch.onnx.export(
        Logits(model, list(inputs)).eval(),
        tuple(inputs.values()),
        path,
        input_names=list(inputs),
        output_names=["logits"],
        dynamic_axes={name: axes for name in inputs},
        opset_version=17,
        dynamo=False,
        **options,
    )


def published(repository):
    return locate(repository)["folders"][repository]


def load(kind, model, **options):
    return kind.from_pretrained(model, attn_implementation="eager", **options)


def distilbert(folder, data, _):
    model = published("distilbert/distilbert-base-uncased-finetuned-sst-2-english")
    tokenizer = hf.AutoTokenizer.from_pretrained(model)

    def encode(examples):
        encoded = tokenizer([example["text"] for example in examples], padding=True, return_tensors="np")
        labels = np.array([example["label"] for example in examples])
        return {"input_ids": encoded["input_ids"], "attention_mask": encoded["attention_mask"], "label": labels}

    calibration = spread(read_jsonl(data / "text" / "sst2-train.jsonl"), CALIBRATION_SENTENCES)
    # Weightsmith gets the sentences themselves, so that it batches them as it would for a user.
    (folder / "calibration.jsonl").write_text("".join(json.dumps(example) + "\n" for example in calibration))
    test = encode(read_jsonl(data / "text" / "sst2-dev.jsonl"))
    export(load(hf.AutoModelForSequenceClassification, model), test, folder / "float.onnx")
    return model, encode(calibration), test


def distilgpt2(folder, data, _):
    model = published("distilbert/distilgpt2")
    tokenizer = hf.AutoTokenizer.from_pretrained(model)

    def windows(split, count):
        tokens = tokenizer((data / "text" / f"wikitext2-{split}.txt").read_text(encoding="utf-8"))["input_ids"]
        ids = np.array(spread(groups(tokens, WINDOW)[:-1], count))
        return {"input_ids": ids, "attention_mask": np.ones_like(ids)}

    # Conv1D exports as Gemm, which onnxruntime's 4-bit quantizer passes over.
    Conv1D.forward = lambda layer, values: values @ layer.weight + layer.bias
    test = windows("test", TEST_WINDOWS)
    network = load(hf.AutoModelForCausalLM, model, use_cache=False)
    # Folding constants would store the tied table a second time, for the head.
    export(network, test, folder / "float.onnx", do_constant_folding=False)
    return model, windows("valid", CALIBRATION_WINDOWS), test


def imagenet(repository, processor_kind, test_photos):
    def build(folder, data, _):
        model = published(repository)
        processor = getattr(hf, processor_kind).from_pretrained(model)
        classes = sorted(path for path in (data / "imagenet-sample").iterdir() if path.is_dir())
        photos = [(file, label) for label, path in enumerate(classes) for file in sorted(path.iterdir())]

        def encode(examples):
            images = [Image.open(file).convert("RGB") for file, _ in examples]
            values = processor(images, return_tensors="np")["pixel_values"]
            return {"pixel_values": values, "label": np.array([label for _, label in examples])}

        calibration = spread(photos, CALIBRATION_PHOTOS)
        test = encode(spread([photo for photo in photos if photo not in calibration], test_photos))
        export(load(hf.AutoModelForImageClassification, model), test, folder / "float.onnx")
        return model, encode(calibration), test

    return build


def garments(fashion, split, count=None):
    images, labels = read_split(fashion, split)
    return {"pixel_values": pixels(images[:count]).numpy(), "label": labels[:count].numpy()}


def depthwise(folder, _, fashion):
    model = SAMPLE / "depthwise" / "model.onnx"
    shutil.copy(model, folder / "float.onnx")
    return model, garments(fashion, "train", CALIBRATION_GARMENTS), garments(fashion, "t10k")


def small_vit(folder, _, fashion):
    model, test = SAMPLE / "base", garments(fashion, "t10k")
    export(load(hf.AutoModelForImageClassification, model), test, folder / "float.onnx")
    return model, garments(fashion, "train", CALIBRATION_GARMENTS), test


TASKS = {
    "distilbert": distilbert,
    "distilgpt2": distilgpt2,
    "resnet": imagenet("microsoft/resnet-50", "ConvNextImageProcessorPil", 968),
    "vit": imagenet("google/vit-base-patch16-224", "ViTImageProcessorPil", 200),
    "depthwise": depthwise,
    "small_vit": small_vit,
}

if __name__ == "__main__":
    task, folder, data, fashion = sys.argv[1], *map(Path, sys.argv[2:])
    torch.set_num_threads(1)
    model, calibration, test = TASKS[task](folder, data, fashion)
    np.savez(folder / "calibration.npz", **calibration)
    np.savez(folder / "test.npz", **test)
    np.savez(folder / "spot-check.npz", **{name: values[:SPOT_CHECKS] for name, values in test.items()})
    print(json.dumps({"model": str(model), "samples": len(next(iter(calibration.values())))}))
