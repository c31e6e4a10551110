"""Trains the sample in media/sample: a tiny ViT, three experts, their Fisher files and test data.

    python scripts/sample/train.py --data /usr/share/datasets/fashion-mnist

The base learns Fashion-MNIST as it is. Each expert is the base fine-tuned on one distortion of the
images. All four share the ten classes and the head, so a merge is one model for all three tasks.
"""

import argparse
import copy
import gzip
import json
import struct
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from transformers import ViTConfig, ViTForImageClassification

CLASSES = "t-shirt trouser pullover dress coat sandal shirt sneaker bag ankle-boot".split()
MEAN, STD = 0.5, 0.5
BASE_IMAGES = 40_000  # The experts train on the other 20,000.
FISHER_SAMPLES = 256
SHIPPED_SAMPLES = 500


def add_noise(images):
    generator = torch.Generator().manual_seed(len(images))
    noise = torch.randn(images.shape, generator=generator) * 70
    return (images + noise).clamp(0, 255).round().to(torch.uint8)


TASKS = {
    "flipped": lambda images: images.flip(1),
    "faded": lambda images: images // 3 + 110,
    "noisy": add_noise,
}


def read_idx(path):
    data = gzip.decompress(path.read_bytes())
    shape = struct.unpack_from(f">{data[3]}I", data, 4)
    return torch.from_numpy(np.frombuffer(data, np.uint8, offset=4 + 4 * data[3]).reshape(shape).copy())


def write_idx(path, array):
    header = struct.pack(f">4B{array.dim()}I", 0, 0, 8, array.dim(), *array.shape)
    path.write_bytes(gzip.compress(header + array.to(torch.uint8).numpy().tobytes(), mtime=0))


def read_split(folder, split):
    images = read_idx(folder / f"{split}-images-idx3-ubyte.gz")
    return images, read_idx(folder / f"{split}-labels-idx1-ubyte.gz").long()


def write_test_split(folder, images, labels):
    write_idx(folder / "test-images-idx3-ubyte.gz", images)
    write_idx(folder / "test-labels-idx1-ubyte.gz", labels)


def pixels(images):
    return (images.float().unsqueeze(1) / 255 - MEAN) / STD


def train(model, images, labels, epochs, rate, optimiser=None):
    batch = 128
    steps = epochs * (len(images) // batch)
    optimiser = optimiser or torch.optim.AdamW(model.parameters(), rate, weight_decay=0.0)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, rate, total_steps=steps, pct_start=0.1)
    model.train()
    for _ in range(epochs):
        for picked in torch.randperm(len(images))[: len(images) // batch * batch].view(-1, batch):
            optimiser.zero_grad()
            model(pixel_values=pixels(images[picked]), labels=labels[picked]).loss.backward()
            optimiser.step()
            schedule.step()
    return model.eval()


@torch.no_grad()
def accuracy(model, images, labels):
    guesses = torch.cat([model(pixel_values=pixels(part)).logits.argmax(1) for part in images.split(1000)])
    return round((guesses == labels).float().mean().item(), 4)


def sign_aligned(base, experts):
    """The base plus those changes of each expert that have the sign of the summed change."""
    aligned = [copy.deepcopy(base) for _ in experts]
    for name, start in base.state_dict().items():
        changes = torch.stack([expert.state_dict()[name] - start for expert in experts])
        agreeing = changes * (changes.sign() == changes.sum(0).sign())
        for model, change in zip(aligned, agreeing):
            model.state_dict()[name].add_(change)
    return aligned


def fisher(model, images, labels):
    """A copy of the model that holds each weight's mean squared per-sample gradient."""
    values = copy.deepcopy(model).requires_grad_(False)
    for total in values.parameters():
        total.zero_()
    for image, label in zip(images, labels):
        model.zero_grad()
        model(pixel_values=pixels(image[None]), labels=label[None]).loss.backward()
        for total, weight in zip(values.parameters(), model.parameters()):
            total += weight.grad**2 / len(images)
    return values


def save_model(model, folder):
    model.save_pretrained(folder)
    save_preprocessor(folder)


def save_preprocessor(folder):
    preprocessor = {
        "image_processor_type": "ViTImageProcessor",
        "do_resize": True,
        "size": {"height": 28, "width": 28},
        "do_rescale": True,
        "rescale_factor": 1 / 255,
        "do_normalize": True,
        "image_mean": [MEAN],
        "image_std": [STD],
    }
    (folder / "preprocessor_config.json").write_text(json.dumps(preprocessor, indent=2) + "\n")


def save_fisher(values, path):
    # Going through save_pretrained gives the tensors the names they have in the model's own file.
    scratch = path.parent / "scratch"
    values.save_pretrained(scratch)
    metadata = {
        "format": "pt",
        "weightsmith.fisher": "1",
        "evaluated_at": "sign_aligned",
        "samples": str(FISHER_SAMPLES),
    }
    save_file(load_file(scratch / "model.safetensors"), path, metadata)
    for file in scratch.iterdir():
        file.unlink()
    scratch.rmdir()


def read_options(description):
    """Also seeds torch and holds it to one thread, so that a run can be repeated."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--data", type=Path, required=True, help="folder of Fashion-MNIST's IDX files")
    parser.add_argument("--out", type=Path, default=Path(__file__).parents[2] / "media" / "sample")
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    return options


def main():
    options = read_options(__doc__)
    images, labels = read_split(options.data, "train")
    test_images, test_labels = read_split(options.data, "t10k")

    config = ViTConfig(
        image_size=28,
        patch_size=7,
        num_channels=1,
        hidden_size=64,
        num_hidden_layers=4,
        num_attention_heads=4,
        intermediate_size=128,
        id2label=dict(enumerate(CLASSES)),
        label2id={name: index for index, name in enumerate(CLASSES)},
    )
    base = train(ViTForImageClassification(config), images[:BASE_IMAGES], labels[:BASE_IMAGES], 8, 2e-3)
    save_model(base, options.out / "base")

    task_labels = labels[BASE_IMAGES:]
    task_images = {task: distort(images[BASE_IMAGES:]) for task, distort in TASKS.items()}
    experts = [train(copy.deepcopy(base), task_images[task], task_labels, 3, 3e-4) for task in TASKS]

    scores = {"plain": {"base": accuracy(base, test_images, test_labels)}}
    for index, (task, expert, aligned) in enumerate(zip(TASKS, experts, sign_aligned(base, experts))):
        folder = options.out / task
        save_model(expert, folder)
        values = fisher(aligned, task_images[task][:FISHER_SAMPLES], task_labels[:FISHER_SAMPLES])
        save_fisher(values, folder / "fisher.safetensors")

        distorted = TASKS[task](test_images)
        shipped = slice(index * SHIPPED_SAMPLES, (index + 1) * SHIPPED_SAMPLES)
        write_test_split(folder, distorted[shipped], test_labels[shipped])
        scores[task] = {
            "base": accuracy(base, distorted, test_labels),
            "expert": accuracy(expert, distorted, test_labels),
        }
    print(json.dumps(scores, indent=2))


if __name__ == "__main__":
    main()
