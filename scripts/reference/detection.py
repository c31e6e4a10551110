"""Writes test/fixtures/detection/cases.json: random boxes, and the average precisions that pycocotools gives them."""

import contextlib
import io
import json
import random
from pathlib import Path

from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval


def case(seed):
    draw = random.Random(seed)
    box = lambda: [draw.randrange(60), draw.randrange(60), draw.randrange(8, 40), draw.randrange(8, 40)]
    objects = [
        [{"box": box(), "label": draw.randrange(3), "isCrowd": draw.random() < 0.15} for _ in range(draw.randrange(5))]
        for _ in range(8)
    ]
    detections = []
    for own in objects:
        near = [([x + draw.randrange(-30, 31) / 10 for x in each["box"]], each["label"]) for each in own * 2]
        found = draw.sample(near, len(near) * 3 // 4) + [(box(), draw.randrange(4)) for _ in range(2)]
        # Scores with two digits, so that some are equal.
        scored = [{"box": place, "label": label, "score": draw.randrange(100) / 100} for place, label in found]
        detections.append(sorted(scored, key=lambda each: -each["score"]))

    def items(images):
        flat = [(image, each) for image, own in enumerate(images) for each in own]
        return [
            {"id": at + 1, "image_id": image, "category_id": each["label"], "bbox": each["box"]}
            | {"area": each["box"][2] * each["box"][3], "iscrowd": int(each.get("isCrowd", 0)), "score": each.get("score")}
            for at, (image, each) in enumerate(flat)
        ]

    truth = COCO()
    truth.dataset = {
        "info": {},
        "images": [{"id": image} for image in range(8)],
        "categories": [{"id": label} for label in range(4)],
        "annotations": items(objects),
    }
    truth.createIndex()
    evaluation = COCOeval(truth, truth.loadRes(items(detections)), "bbox")
    for step in (evaluation.evaluate, evaluation.accumulate, evaluation.summarize):
        step()
    return {"objects": objects, "detections": detections, "expected": list(evaluation.stats[:3])}


with contextlib.redirect_stdout(io.StringIO()):
    cases = [case(seed) for seed in range(6)]
(Path(__file__).resolve().parents[2] / "test/fixtures/detection/cases.json").write_text(json.dumps(cases, separators=(",", ":")))
