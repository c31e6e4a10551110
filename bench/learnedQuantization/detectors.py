"""Builds the two detectors of the benchmarks, each with calibration and test images in COCO's format.

    python bench/learnedQuantization/detectors.py small FOLDER FASHION_MNIST
    python bench/learnedQuantization/detectors.py detr FOLDER DATA

Prints the float model's mAP on the test images, by PyTorch and pycocotools, as JSON.
"""

import contextlib
import io
import json
import re
import shutil
import sys
from pathlib import Path

import torch
import transformers as hf
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional

ROOT = Path(__file__).resolve().parents[2]
sys.path += [str(ROOT / "bench"), str(ROOT / "scripts" / "sample")]

from inference import locate
from train import read_split

SIDE, STRIDE = 64, 4
GARMENTS = {"trouser": 1, "sneaker": 7, "bag": 8, "pullover": 2}
SCENES = {"training": 6000, "calibration": 1000, "test": 500}
# The published 800 takes three times as long.
DETR_SIZE = {"shortest_edge": 480, "longest_edge": 800}


def mean_precision(annotations, detections):
    with contextlib.redirect_stdout(io.StringIO()):
        truth = COCO(annotations)
        truth.dataset.setdefault("info", {})
        evaluation = COCOeval(truth, truth.loadRes(detections), "bbox")
        for step in (evaluation.evaluate, evaluation.accumulate, evaluation.summarize):
            step()
    return evaluation.stats[0]


def draw(low, high):
    return int(torch.randint(low, high, ()))


def scene(images, labels):
    """Dim garments on noise, among bright specks. Gives bytes, and each object's class and box."""
    canvas, objects = 20 * torch.rand(SIDE, SIDE), []
    for _ in range(draw(1, 4)):
        kind, size = draw(0, len(GARMENTS)), draw(16, 29)
        choices = (labels == list(GARMENTS.values())[kind]).nonzero()
        garment = images[choices[draw(0, len(choices))]][None].float()
        patch = functional.interpolate(garment, size, mode="bilinear", antialias=True)[0, 0]
        left, top = draw(0, SIDE - size), draw(0, SIDE - size)
        rows, columns = ((patch > 20).any(axis).nonzero() for axis in (1, 0))
        box = [int(x) for x in (left + columns[0], top + rows[0], columns[-1] - columns[0] + 1, rows[-1] - rows[0] + 1)]
        if any(abs(box[0] - other[0]) < 14 and abs(box[1] - other[1]) < 14 for _, other in objects):
            continue
        region = canvas[top : top + size, left : left + size]
        region.copy_(region.maximum(0.4 * patch))
        objects.append((kind, box))
    for _ in range(draw(0, 6)):
        left, top = draw(0, SIDE - 3), draw(0, SIDE - 3)
        canvas[top : top + draw(2, 4), left : left + draw(2, 4)] = 255
    return canvas.byte(), objects


def save_scenes(folder, scenes):
    folder.mkdir()
    coco = {"images": [], "annotations": [], "categories": [{"id": at, "name": name} for at, name in enumerate(GARMENTS)]}
    for image, (pixels, objects) in enumerate(scenes):
        Image.fromarray(pixels.numpy()).save(folder / f"{image}.png")
        coco["images"].append({"id": image, "file_name": f"{image}.png", "width": SIDE, "height": SIDE})
        for kind, box in objects:
            annotation = {"image_id": image, "category_id": kind, "bbox": box, "area": box[2] * box[3], "iscrowd": 0}
            coco["annotations"].append({"id": len(coco["annotations"]) + 1, **annotation})
    (folder / "instances.json").write_text(json.dumps(coco))


class SmallDetector(nn.Module):
    def __init__(self):
        super().__init__()
        plan = [(1, 16, 2, 1), (16, 32, 2, 1), (32, 32, 1, 1), (32, 32, 1, 2), (32, 32, 1, 1)]
        blocks = [(nn.Conv2d(a, b, 3, s, d, d, bias=False), nn.BatchNorm2d(b), nn.ReLU()) for a, b, s, d in plan]
        self.body = nn.Sequential(*(layer for block in blocks for layer in block))
        self.heatmap, self.size, self.offset = (nn.Conv2d(32, width, 1) for width in (len(GARMENTS), 2, 2))
        nn.init.constant_(self.heatmap.bias, -4)
        nn.init.constant_(self.size.bias, 4)

    def forward(self, pixel_values):
        features = self.body(pixel_values)
        return self.heatmap(features), self.size(features), self.offset(features)


def targets_of(objects):
    cells = SIDE // STRIDE
    heat, boxes, grid = torch.zeros(len(GARMENTS), cells, cells), torch.zeros(4, cells, cells), torch.arange(cells)
    for kind, (left, top, width, height) in objects:
        x, y = (left + width / 2) / STRIDE, (top + height / 2) / STRIDE
        heat[kind] = heat[kind].maximum((-((grid - int(x)) ** 2 + (grid[:, None] - int(y)) ** 2) / 1.5).exp())
        boxes[:, int(y), int(x)] = torch.tensor([width / STRIDE, height / STRIDE, x % 1, y % 1])
    return heat, boxes


def fit(model, scenes, epochs=8, size=32):
    inputs = torch.stack([pixels for pixels, _ in scenes])[:, None] / 255
    heats, boxes = map(torch.stack, zip(*(targets_of(objects) for _, objects in scenes)))
    optimiser = torch.optim.AdamW(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, epochs=epochs, steps_per_epoch=-(-len(scenes) // size))
    for batch in (batch for _ in range(epochs) for batch in torch.randperm(len(scenes)).split(size)):
        logits, *regressed = model(inputs[batch])
        share, centres = logits.sigmoid(), heats[batch] == 1
        hits = (1 - share) ** 2 * functional.logsigmoid(logits)
        misses = (1 - heats[batch]) ** 4 * share**2 * functional.logsigmoid(-logits)
        misplaced = (torch.cat(regressed, 1) - boxes[batch]).abs() * centres.any(1, keepdim=True)
        optimiser.zero_grad()
        ((0.5 * misplaced.sum() - torch.where(centres, hits, misses).sum()) / centres.sum()).backward()
        optimiser.step()
        schedule.step()
    return model.eval().requires_grad_(False)


def peaks(model, image, pixels):
    [heat], [sizes], [offsets] = model(pixels[None, None] / 255)
    is_peak = heat == functional.max_pool2d(heat, 3, 1, 1)
    for kind, y, x in is_peak.nonzero()[heat[is_peak].argsort(descending=True)[:100]].tolist():
        corner = torch.tensor([x, y]) + offsets[:, y, x] - sizes[:, y, x] / 2
        box = (STRIDE * torch.cat([corner, sizes[:, y, x]])).tolist()
        yield {"image_id": image, "category_id": kind, "bbox": box, "score": float(heat[kind, y, x].sigmoid())}


def export(model, example, folder, outputs, axes, **options):
    dynamic = {"pixel_values": axes, **{name: {0: "batch"} for name in outputs}}
    torch.onnx.export(
        model, (example,), folder / "model.onnx", input_names=["pixel_values"], output_names=outputs,
        dynamic_axes=dynamic, opset_version=17, dynamo=False, **options,
    )  # fmt: skip


def small(folder, fashion):
    sources = {split: read_split(fashion, split) for split in ("train", "t10k")}
    scenes = {name: [scene(*sources["t10k" if name == "test" else "train"]) for _ in range(count)] for name, count in SCENES.items()}
    for name in ("calibration", "test"):
        save_scenes(folder / name, scenes[name])
    model = fit(SmallDetector(), scenes["training"])
    export(model, torch.zeros(2, 1, SIDE, SIDE), folder, ["heatmap", "size", "offset"], {0: "batch"}, do_constant_folding=False)
    (folder / "config.json").write_text(json.dumps({"id2label": dict(enumerate(GARMENTS))}))
    return [found for image, (pixels, _) in enumerate(scenes["test"]) for found in peaks(model, image, pixels)]


# The checkpoint's backbone is timm's ResNet. transformers has the same one under other names.
BACKBONE_NAMES = [
    (r"conv_encoder\.model\.(conv|bn)1", r"model.embedder.embedder.\1"),
    (r"conv_encoder\.model\.layer(\d)", lambda match: f"model.encoder.stages.{int(match[1]) - 1}.layers"),
    (r"\.(conv|bn)(\d)", lambda match: f".layer.{int(match[2]) - 1}.{match[1]}"),
    (r"downsample\.0|downsample\.1", lambda match: "shortcut." + ("conv", "bn")[int(match[0][-1])]),
    (r"\.conv\.", ".convolution."),
    (r"\.bn\.", ".normalization."),
    (r"out_proj", "o_proj"),
    (r"\.fc(\d)", r".mlp.fc\1"),
]


class Boxes(nn.Module):
    def __init__(self, detr):
        super().__init__()
        self.detr = detr

    def forward(self, pixel_values):
        found = self.detr(pixel_values=pixel_values)
        return found.logits, found.pred_boxes


def renamed(name):
    for pattern, replacement in BACKBONE_NAMES:
        name = re.sub(pattern, replacement, name)
    return name


def detr(folder, data):
    repository = "facebook/detr-resnet-50"
    source = Path(locate(repository)["folders"][repository])
    names = json.loads((source / "config.json").read_text())["id2label"]
    backbone = hf.ResNetConfig(out_features=["stage4"])
    config = hf.DetrConfig(backbone_config=backbone, id2label={int(at): name for at, name in names.items()}, attn_implementation="eager")
    model = hf.DetrForObjectDetection(config).eval().requires_grad_(False)
    weights = load_file(source / "model.safetensors")
    model.load_state_dict({renamed(name): values for name, values in weights.items() if "num_batches" not in name})
    export(Boxes(model).eval(), torch.zeros(1, 3, 480, 640), folder, ["logits", "pred_boxes"], {0: "batch", 2: "height", 3: "width"})
    shutil.copy(source / "config.json", folder)
    settings = json.loads((source / "preprocessor_config.json").read_text())
    (folder / "preprocessor_config.json").write_text(json.dumps({**settings, "size": DETR_SIZE}))

    coco = json.loads((data / "coco-sample" / "instances.json").read_text())
    for name, images in (("calibration", coco["images"][0::2]), ("test", coco["images"][1::2])):
        (folder / name).mkdir()
        ids = {image["id"] for image in images}
        annotations = [each for each in coco["annotations"] if each["image_id"] in ids]
        (folder / name / "instances.json").write_text(json.dumps({**coco, "images": images, "annotations": annotations}))
        for image in images:
            shutil.copy(data / "coco-sample" / "images" / image["file_name"], folder / name)
    processor, detections = hf.DetrImageProcessorPil.from_pretrained(folder), []
    for image in images:
        inputs = processor(Image.open(folder / "test" / image["file_name"]).convert("RGB"), return_tensors="pt")
        [found] = processor.post_process_object_detection(model(**inputs), 0, [(image["height"], image["width"])])
        for score, label, (left, top, right, bottom) in zip(*(found[key].tolist() for key in ("scores", "labels", "boxes"))):
            detections.append({"image_id": image["id"], "category_id": label, "bbox": [left, top, right - left, bottom - top], "score": score})
    return detections


if __name__ == "__main__":
    name, folder, source = sys.argv[1], *map(Path, sys.argv[2:])
    torch.manual_seed(0)
    detections = {"small": small, "detr": detr}[name](folder, source)
    print(json.dumps({"reference": mean_precision(folder / "test" / "instances.json", detections)}))
