"""PyTorch's side of bench/inference.mjs. Each job prints one line of JSON.

    python bench/inference.py THREADS JOB ARGUMENT...

`seconds` runs from after the imports to the result, so it includes loading the model and the data.
"""

import json
import math
import sys
import time
from pathlib import Path

import torch
from huggingface_hub import try_to_load_from_cache
from PIL import Image
from safetensors.torch import load_file, save_file

# transformers imports a class on first use. Naming each one here keeps that out of the timing.
from transformers import (
    BertForSequenceClassification,
    BertTokenizer,
    ConvNextImageProcessorPil,
    DistilBertForSequenceClassification,
    GPT2LMHeadModel,
    GPT2Tokenizer,
    ResNetForImageClassification,
)

TEXT_BATCH, IMAGE_BATCH = 32, 4


def spread(examples, samples):
    """The examples that Weightsmith takes for `--set samples`."""
    count = min(int(samples), len(examples))
    return [examples[index * len(examples) // count] for index in range(count)]


def groups(items, size):
    return [items[start : start + size] for start in range(0, len(items), size)]


def read_jsonl(path):
    with open(path, encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


def count_right(logits, labels):
    return (logits.argmax(1) == torch.tensor(labels)).sum().item()


@torch.inference_mode()
def sentences(folder, data, samples):
    model = DistilBertForSequenceClassification.from_pretrained(folder)
    tokenizer = BertTokenizer.from_pretrained(folder)
    examples = spread(read_jsonl(data), samples)
    encoded = tokenizer([example["text"] for example in examples])["input_ids"]
    by_length = sorted(zip(encoded, (example["label"] for example in examples)), key=lambda pair: len(pair[0]))
    right = 0
    for group in groups(by_length, TEXT_BATCH):
        ids, labels = zip(*group)
        right += count_right(model(**tokenizer.pad({"input_ids": list(ids)}, return_tensors="pt")).logits, labels)
    return {"value": right / len(examples), "samples": len(examples)}


@torch.inference_mode()
def perplexity(folder, data, samples, max_length):
    model = GPT2LMHeadModel.from_pretrained(folder)
    tokens = GPT2Tokenizer.from_pretrained(folder)(Path(data).read_text(encoding="utf-8"))["input_ids"]
    windows = spread([window for window in groups(tokens, int(max_length)) if len(window) > 1], samples)
    loss = 0.0
    for window in windows:
        ids = torch.tensor(window)
        logits = model(ids[None], use_cache=False).logits[0]
        loss += torch.nn.functional.cross_entropy(logits[:-1], ids[1:], reduction="sum").item()
    return {"value": math.exp(loss / sum(len(window) - 1 for window in windows)), "samples": len(windows)}


@torch.inference_mode()
def images(folder, data, samples):
    model = ResNetForImageClassification.from_pretrained(folder)
    processor = ConvNextImageProcessorPil.from_pretrained(folder)
    classes = sorted(path for path in Path(data).iterdir() if path.is_dir())
    files = [(file, label) for label, path in enumerate(classes) for file in sorted(path.iterdir())]
    examples = spread(files, samples)
    right = 0
    for group in groups(examples, IMAGE_BATCH):
        paths, labels = zip(*group)
        inputs = processor([Image.open(path).convert("RGB") for path in paths], return_tensors="pt")
        right += count_right(model(**inputs).logits, labels)
    return {"value": right / len(examples), "samples": len(examples)}


def fisher(folder, data, samples, out):
    model = BertForSequenceClassification.from_pretrained(folder)
    tokenizer = BertTokenizer.from_pretrained(folder)
    examples = spread(read_jsonl(data), samples)
    totals = {name: torch.zeros_like(weight) for name, weight in model.named_parameters()}
    for example in examples:
        model.zero_grad()
        inputs = tokenizer(example["text"], return_tensors="pt")
        model(**inputs, labels=torch.tensor([example["label"]])).loss.backward()
        for name, weight in model.named_parameters():
            totals[name].addcmul_(weight.grad, weight.grad, value=1 / len(examples))
    save_file(totals, out)
    return {"samples": len(examples)}


def compare(ours_path, reference_path):
    """The tensor with the largest relative error, by norm."""
    ours, reference = load_file(ours_path), load_file(reference_path)
    if missing := reference.keys() - ours.keys():
        raise SystemExit(f"{ours_path} lacks {', '.join(sorted(missing))}.")
    norms = {name: values.double().norm().item() for name, values in reference.items()}
    # Softmax ignores the keys' bias, so its true gradient is 0 and both sides hold only rounding noise.
    noise = 1e-12 * max(norms.values())
    errors = {
        name: (ours[name].double() - values).norm().nan_to_num(math.inf).item() / max(norms[name], noise)
        for name, values in reference.items()
    }
    worst = max(errors, key=errors.get)
    return {"tensor": worst, "error": min(errors[worst], sys.float_info.max)}


def locate(*repositories):
    folders = {}
    for repository in repositories:
        config = try_to_load_from_cache(repository, "config.json")
        if not isinstance(config, str):
            raise SystemExit(f"{repository} is not in the Hugging Face cache.")
        folders[repository] = str(Path(config).parent)
    return {"folders": folders, "version": torch.__version__}


if __name__ == "__main__":
    threads, name, *arguments = sys.argv[1:]
    torch.set_num_threads(int(threads))
    jobs = {job.__name__: job for job in (sentences, perplexity, images, fisher, compare, locate)}
    started = time.perf_counter()
    result = jobs[name](*arguments)
    print(json.dumps({**result, "seconds": time.perf_counter() - started}))
