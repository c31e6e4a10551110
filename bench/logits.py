"""Compares Weightsmith's outputs with those of transformers and timm on published models.

    python bench/logits.py [--threads N] [PART_OF_A_NAME...]

Needs torch, transformers, safetensors and timm, and the models in the local Hugging Face cache.
Downloads nothing. Exits with 1 if any difference is above 1e-3.
"""

import argparse
import json
import os
import subprocess
import tempfile
import timeit
from pathlib import Path

os.environ["HF_HUB_OFFLINE"] = "1"

import numpy as np
import torch
import transformers as hf
from huggingface_hub import try_to_load_from_cache
from safetensors.torch import load_file, save_file

TOLERANCE = 1e-3
RUNS = 4
MINILM = "sentence-transformers/all-MiniLM-L6-v2"
# Repository, the class that loads it (None for timm), and the repository of an export to bind.
MODELS = [
    ("distilbert/distilbert-base-uncased-finetuned-sst-2-english", hf.AutoModelForSequenceClassification, None),
    ("google-bert/bert-base-cased", hf.AutoModel, None),
    ("dslim/bert-base-NER", hf.AutoModelForTokenClassification, None),
    ("distilbert/distilgpt2", hf.AutoModelForCausalLM, None),
    (MINILM, hf.AutoModel, None),
    (MINILM, hf.AutoModel, "Xenova/all-MiniLM-L6-v2"),
    ("microsoft/resnet-50", hf.AutoModelForImageClassification, None),
    ("timm/resnet18.a1_in1k", None, None),
    ("google/vit-base-patch16-224", hf.AutoModelForImageClassification, None),
]
SENTENCE = "Ada Lovelace loved this film about London, though its second half drags. "


def cached(repository):
    config = try_to_load_from_cache(repository, "config.json")
    if not isinstance(config, str):
        raise SystemExit(f"{repository} is not in the Hugging Face cache.")
    return Path(config).parent


def text_batch(folder):
    tokenizer = hf.AutoTokenizer.from_pretrained(folder)
    tokenizer.pad_token = tokenizer.pad_token or tokenizer.eos_token
    texts = [(SENTENCE * 4)[: 280 - 12 * index] for index in range(8)]
    return dict(tokenizer(texts, padding=True, return_tensors="pt"))


def image_batch():
    """Smooth noise, which excites a network more as a photograph does than white noise would."""
    coarse = torch.randn(4, 3, 14, 14, generator=torch.Generator().manual_seed(0))
    return {"pixel_values": torch.nn.functional.interpolate(coarse, 224, mode="bicubic")}


def reference(folder, loader):
    """The inputs, and a function that runs the model on them."""
    if loader is None:
        import timm

        model = timm.create_model(json.loads((folder / "config.json").read_text())["architecture"]).eval()
        model.load_state_dict(load_file(folder / "model.safetensors"))
        feeds = image_batch()
        return feeds, lambda: model(feeds["pixel_values"])
    model = loader.from_pretrained(folder).eval()
    feeds = text_batch(folder) if model.main_input_name == "input_ids" else image_batch()
    return feeds, lambda: model(**feeds)[0]


def ours(feeds, threads, *paths):
    with tempfile.TemporaryDirectory() as folder:
        inputs, out = Path(folder, "feeds.safetensors"), Path(folder, "out.bin")
        save_file(feeds, inputs)
        command = ["node", Path(__file__).with_suffix(".mjs"), inputs, out, str(threads), *paths]
        times = json.loads(subprocess.check_output(command))
        return np.fromfile(out, np.float32), times


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("names", nargs="*")
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    torch.set_num_threads(options.threads)
    torch.set_grad_enabled(False)
    hf.logging.set_verbosity_error()
    hf.logging.disable_progress_bar()

    print("| Model | Largest difference | Load | One batch | In PyTorch |\n| --- | --- | --- | --- | --- |")
    passed = True
    for repository, loader, export in MODELS:
        if options.names and not any(name in repository for name in options.names):
            continue
        folder = cached(repository)
        feeds, forward = reference(folder, loader)
        expected = forward().numpy()
        seconds = min(timeit.repeat(forward, number=1, repeat=RUNS - 1))
        found, times = ours(feeds, options.threads, folder, *([cached(export) / "onnx/model.onnx"] if export else []))
        errors = np.abs(found.reshape(expected.shape) - expected)
        if errors.ndim == 3:
            errors = errors[feeds["attention_mask"].numpy() == 1]
        passed &= bool(errors.max() <= TOLERANCE)
        name = f"{repository}, on the export {export}" if export else repository
        print(f"| {name} | {errors.max():.1e} | {times['load']:.1f} s | {times['seconds'] * 1000:.0f} ms | {seconds * 1000:.0f} ms |", flush=True)
    raise SystemExit(0 if passed else 1)


if __name__ == "__main__":
    main()
