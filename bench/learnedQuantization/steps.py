"""PyTorch's side of the time of a training step. Prints milliseconds as JSON.

    python bench/learnedQuantization/steps.py MODEL DATA BATCH STEPS [--fake]

A step is forward, backward and SGD with momentum, in evaluation mode. With --fake, the weights and the
inputs of all layers and the outputs of the activations are rounded to 4 bits first.
"""

import json
import sys
import time
from pathlib import Path

import torch
import transformers as hf
from torch.nn.utils import parametrize

ROOT = Path(__file__).resolve().parents[2]
sys.path += [str(ROOT / "bench"), str(ROOT / "scripts" / "sample")]

from inference import groups, read_jsonl, spread
from train import pixels, read_split

WARM_UP = 3


class PerChannel(torch.nn.Module):
    def forward(self, weights):
        low, high = weights.detach().flatten(1).aminmax(dim=1)
        scales = (high.clamp(min=0) - low.clamp(max=0)).clamp(min=1e-6) / 15
        return torch.fake_quantize_per_channel_affine(weights, scales, (-low.clamp(max=0) / scales).round().int(), 0, 0, 15)


def rounded(values):
    return torch.fake_quantize_per_tensor_affine(values, 0.25, 4, 0, 15)


def load(folder, data, size):
    if data.suffix == ".jsonl":
        tokenizer = hf.AutoTokenizer.from_pretrained(folder)
        # Texts of one length share a batch, as they do in Weightsmith.
        examples = sorted(spread(read_jsonl(data), 512), key=lambda each: len(tokenizer(each["text"])["input_ids"]))
        batches = [
            {**tokenizer([each["text"] for each in some], padding=True, return_token_type_ids=False, return_tensors="pt"), "labels": torch.tensor([each["label"] for each in some])}
            for some in groups(examples, size)
        ]
        model = hf.AutoModelForSequenceClassification.from_pretrained(folder)
        model.base_model.embeddings.requires_grad_(False)
        return model, batches
    images, labels = read_split(data.parent, "train")
    batches = [{"pixel_values": pixels(images[at]), "labels": labels[at]} for at in torch.arange(512).split(size)]
    return hf.AutoModelForImageClassification.from_pretrained(folder), batches


def main(folder, data, size, steps, *flags):
    model, batches = load(folder, Path(data), int(size))
    for module in list(model.eval().modules()) if flags else []:
        if isinstance(module, (torch.nn.Conv2d, torch.nn.Linear)):
            parametrize.register_parametrization(module, "weight", PerChannel())
            module.register_forward_pre_hook(lambda _, inputs: rounded(inputs[0]))
        if isinstance(module, torch.nn.ReLU):
            module.register_forward_hook(lambda _, __, output: rounded(output))
    optimiser = torch.optim.SGD([each for each in model.eval().parameters() if each.requires_grad], 1e-5, 0.9)
    order = torch.randperm(len(batches), generator=torch.Generator().manual_seed(0))
    for step in range(-WARM_UP, int(steps)):
        if step == 0:
            started = time.perf_counter()
        optimiser.zero_grad()
        model(**batches[order[step % len(order)]]).loss.backward()
        optimiser.step()
    print(json.dumps({"ms": 1000 * (time.perf_counter() - started) / int(steps), "version": torch.__version__}))


if __name__ == "__main__":
    main(*sys.argv[1:])
