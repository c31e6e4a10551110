"""Trains media/sample/depthwise: a small MobileNet in ONNX, with its BatchNorm nodes unfolded.

    python scripts/sample/depthwise.py --data /usr/share/datasets/fashion-mnist

As in MobileNets, weight decay spares the depthwise filters. It shrinks some of the channels that
feed them, the next BatchNorm makes up for that with a large factor, and folding that factor into
the filters leaves their ranges far apart. Nothing is rescaled after training.
"""

import json
from collections import OrderedDict
from types import SimpleNamespace

import onnx
import torch
from torch import nn

from train import (
    CLASSES,
    SHIPPED_SAMPLES,
    TASKS,
    accuracy,
    pixels,
    read_options,
    read_split,
    save_preprocessor,
    train,
    write_test_split,
)

STEM, HEAD = 16, 128
# Per block: the expanded width, the output width and the stride.
BLOCKS = [(48, 24, 2), (96, 24, 1), (96, 40, 2), (160, 40, 1)]
EPOCHS, RATE, WEIGHT_DECAY = 5, 0.2, 1e-3


def convolution(inputs, outputs, kernel, stride=1, groups=1, linear=False):
    return nn.Sequential(
        OrderedDict(
            conv=nn.Conv2d(inputs, outputs, kernel, stride, kernel // 2, groups=groups, bias=False),
            norm=nn.BatchNorm2d(outputs),
            activation=nn.Identity() if linear else nn.ReLU6(),
        )
    )


class InvertedResidual(nn.Module):
    def __init__(self, inputs, expanded, outputs, stride):
        super().__init__()
        self.expand = convolution(inputs, expanded, 1)
        self.depthwise = convolution(expanded, expanded, 3, stride, groups=expanded)
        self.project = convolution(expanded, outputs, 1, linear=True)
        self.is_residual = stride == 1 and inputs == outputs

    def forward(self, features):
        result = self.project(self.depthwise(self.expand(features)))
        return features + result if self.is_residual else result


class MobileNet(nn.Module):
    def __init__(self):
        super().__init__()
        widths = [STEM] + [outputs for _, outputs, _ in BLOCKS]
        self.stem = convolution(1, STEM, 3, stride=2)
        self.blocks = nn.Sequential(*(InvertedResidual(inputs, *block) for inputs, block in zip(widths, BLOCKS)))
        self.head = convolution(widths[-1], HEAD, 1)
        self.pool = nn.AdaptiveAvgPool2d(1)
        self.classifier = nn.Linear(HEAD, len(CLASSES))

    def forward(self, pixel_values):
        return self.classifier(self.pool(self.head(self.blocks(self.stem(pixel_values)))).flatten(1))


class WithLoss(nn.Module):
    """Answers as a transformers classifier does, which is what the shared loops expect."""

    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, pixel_values, labels=None):
        logits = self.model(pixel_values.contiguous(memory_format=torch.channels_last))
        loss = None if labels is None else nn.functional.cross_entropy(logits, labels)
        return SimpleNamespace(logits=logits, loss=loss)


def optimiser_for(model):
    spared = [block.depthwise.conv.weight for block in model.blocks]
    decayed = [weight for weight in model.parameters() if all(weight is not other for other in spared)]
    groups = [{"params": decayed, "weight_decay": WEIGHT_DECAY}, {"params": spared}]
    return torch.optim.SGD(groups, RATE, momentum=0.9, nesterov=True)


@torch.no_grad()
def range_spread(layer):
    """The widest channel's range over the median channel's, with the BatchNorm folded in."""
    factors = layer.norm.weight / (layer.norm.running_var + layer.norm.eps).sqrt()
    ranges = layer.conv.weight.flatten(1).abs().amax(1) * factors.abs()
    return round((ranges.max() / ranges.median()).item(), 1)


def export(model, example, folder):
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "model.onnx"
    torch.onnx.export(
        model,
        (example,),
        path,
        input_names=["pixel_values"],
        output_names=["logits"],
        dynamic_axes={"pixel_values": {0: "batch"}, "logits": {0: "batch"}},
        opset_version=17,
        do_constant_folding=False,  # Folding constants would fold the BatchNorm nodes too.
        dynamo=False,
    )
    onnx.checker.check_model(path, full_check=True)
    config = {
        "id2label": dict(enumerate(CLASSES)),
        "label2id": {name: index for index, name in enumerate(CLASSES)},
        "image_size": example.shape[-1],
        "num_channels": example.shape[1],
    }
    (folder / "config.json").write_text(json.dumps(config, indent=2) + "\n")
    save_preprocessor(folder)


def main():
    options = read_options(__doc__)
    images, labels = read_split(options.data, "train")
    test_images, test_labels = read_split(options.data, "t10k")

    model = MobileNet().to(memory_format=torch.channels_last)
    trained = train(WithLoss(model), images, labels, EPOCHS, RATE, optimiser_for(model))

    folder = options.out / "depthwise"
    export(model, pixels(images[:2]), folder)
    # The experts ship the test images before these.
    shipped = slice(len(TASKS) * SHIPPED_SAMPLES, (len(TASKS) + 1) * SHIPPED_SAMPLES)
    write_test_split(folder, test_images[shipped], test_labels[shipped])
    scores = {
        "accuracy": accuracy(trained, test_images, test_labels),
        "depthwise range spread": [range_spread(block.depthwise) for block in model.blocks],
    }
    print(json.dumps(scores, indent=2))


if __name__ == "__main__":
    main()
