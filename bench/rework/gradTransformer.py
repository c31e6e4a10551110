"""Builds the two MLPs and the tasks of the Gradient Transformer's benchmark.

    python bench/rework/gradTransformer.py FASHION OUT

The bases, the public data and the private data get separate parts of Fashion-MNIST's training file.
"""

import gzip
import sys
from pathlib import Path

import numpy as np
import onnx
import torch
from onnx import TensorProto, helper, numpy_helper
from safetensors.numpy import save_file

WIDTHS = {"small": [784, 4, 16, 16, 10], "large": [784, 64, 64, 64, 10]}
PUBLIC_TASKS = 4
BASE, PUBLIC, PRIVATE = 40_000, 4000, 512
TEST = 2000


def read(folder, split):
    images, labels = (
        np.frombuffer(gzip.open(folder / f"{split}-{name}-ubyte.gz").read(), np.uint8, offset=offset)
        for name, offset in [("images-idx3", 16), ("labels-idx1", 8)]
    )
    return images.reshape(-1, 784), labels.astype(np.int64)


def trained(widths, images, labels):
    layers = [torch.nn.Linear(*pair) for pair in zip(widths, widths[1:])]
    # The first layer has no ReLU, which would leave so narrow a one with dead units.
    model = torch.nn.Sequential(*layers[:2], torch.nn.ReLU(), layers[2], torch.nn.ReLU(), layers[3])
    x, y = torch.tensor(images) / 255, torch.tensor(labels)
    optimiser = torch.optim.AdamW(model.parameters(), 2e-3)
    for _ in range(5):
        for batch in torch.randperm(len(x)).split(128):
            optimiser.zero_grad()
            torch.nn.functional.cross_entropy(model(x[batch]), y[batch], label_smoothing=0.1).backward()
            optimiser.step()
    return layers


def export(layers, path):
    nodes = [helper.make_node("Div", ["pixels", "white"], ["scaled"])]
    weights, x = {"white": np.float32(255)}, "scaled"
    for name, layer in zip(["stem", "hidden.0", "hidden.1", "head"], layers):
        own = {f"{name}.{key}": value.numpy() for key, value in layer.state_dict().items()}
        weights |= own
        nodes.append(helper.make_node("Gemm", [x, *own], [x := name], transB=1))
        if name.startswith("hidden"):
            nodes.append(helper.make_node("Relu", [x], [x := f"{name}.relu"]))
    ports = [
        [helper.make_tensor_value_info(name, TensorProto.FLOAT, ["batch", width])]
        for name, width in [("pixels", 784), (x, 10)]
    ]
    initializers = [numpy_helper.from_array(np.asarray(v), name) for name, v in weights.items()]
    graph = helper.make_graph(nodes, path.stem, *ports, initializers)
    onnx.save(helper.make_model(graph, ir_version=9, opset_imports=[helper.make_opsetid("", 18)]), path)


def main(fashion, out):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    (images, labels), test = read(fashion, "train"), read(fashion, "t10k")
    for name in ["public", "private", "test"]:
        (out / name).mkdir(parents=True, exist_ok=True)
    random = np.random.default_rng(0)
    for task in range(PUBLIC_TASKS + 1):
        classes = random.permutation(10)
        public = BASE + task * PUBLIC
        private = BASE + PUBLIC_TASKS * PUBLIC + task * PRIVATE
        parts = {"private": (images, labels, private, PRIVATE), "test": (*test, task * TEST, TEST)}
        if task < PUBLIC_TASKS:
            parts["public"] = (images, labels, public, PUBLIC)
        for name, (x, y, start, count) in parts.items():
            arrays = {"pixels": x[start : start + count], "labels": classes[y[start : start + count]]}
            save_file(arrays, out / name / f"task-{task}.safetensors")
    # The large model comes last, and marks the folder as complete.
    for name, widths in WIDTHS.items():
        export(trained(widths, images[:BASE], labels[:BASE]), out / f"{name}.onnx")


main(*map(Path, sys.argv[1:]))
