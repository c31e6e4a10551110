"""Builds the text suite: all-MiniLM-L6-v2 fine-tuned on four tasks, each with its own head.

    python bench/suites/text.py --data DATA

DATA/text holds TASK-train.jsonl and TASK-test.jsonl (sst2-dev.jsonl for SST-2), with a "text" and a
"label" on each line. The base comes from the local Hugging Face cache.
"""

import argparse
import json
import random
from pathlib import Path

import torch
from transformers import AutoTokenizer, BertForSequenceClassification, BertModel

from common import TEST_EXAMPLES, TUNE_EXAMPLES, build_once

BASE = "sentence-transformers/all-MiniLM-L6-v2"
TASKS = {
    "sst2": ("dev", ["negative", "positive"]),
    "trec": ("test", ["description", "entity", "abbreviation", "human", "location", "number"]),
    "subj": ("test", ["subjective", "objective"]),
    "mpqa": ("test", ["negative", "positive"]),
}
TRAINING_EXAMPLES = 2500
BATCH = 25
BODY_RATE, HEAD_RATE = 1e-4, 2e-3


def read_jsonl(path):
    with path.open(encoding="utf-8") as lines:
        return [json.loads(line) for line in lines]


def write_jsonl(path, examples):
    path.write_text("".join(json.dumps(example) + "\n" for example in examples))


def split(data, task, test_name):
    """Training, tuning and test examples. The sources repeat some texts, so texts are compared."""
    test = read_jsonl(data / f"{task}-{test_name}.jsonl")[:TEST_EXAMPLES]
    by_text = {example["text"].lower(): example for example in read_jsonl(data / f"{task}-train.jsonl")}
    for example in test:
        by_text.pop(example["text"].lower(), None)
    picked = random.sample(list(by_text.values()), TUNE_EXAMPLES + TRAINING_EXAMPLES)
    return picked[TUNE_EXAMPLES:], picked[:TUNE_EXAMPLES], test


def batches(tokenizer, examples):
    """Batches of similar length, in random order: padding would otherwise double the work."""
    ordered = sorted(examples, key=lambda example: len(tokenizer.tokenize(example["text"])))
    groups = [ordered[start : start + BATCH] for start in range(0, len(ordered), BATCH)]
    random.shuffle(groups)
    return [
        {
            **tokenizer([example["text"] for example in group], padding=True, return_tensors="pt"),
            "labels": torch.tensor([example["label"] for example in group]),
        }
        for group in groups
    ]


def train(model, training):
    groups = [{"params": part.parameters()} for part in (model.bert, model.classifier)]
    optimiser = torch.optim.AdamW(groups, weight_decay=0.0, fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, [BODY_RATE, HEAD_RATE], total_steps=len(training), pct_start=0.1, anneal_strategy="linear"
    )
    model.train()
    for batch in training:
        optimiser.zero_grad()
        model(**batch).loss.backward()
        optimiser.step()
        schedule.step()
    model.eval()


@torch.inference_mode()
def accuracy(model, testing):
    right = torch.cat([model(**batch).logits.argmax(1) == batch["labels"] for batch in testing])
    return round(right.float().mean().item(), 4)


def build(folder, data):
    random.seed(0)
    tokenizer = AutoTokenizer.from_pretrained(BASE, local_files_only=True)
    base = BertModel.from_pretrained(BASE, local_files_only=True).eval()
    base.save_pretrained(folder / "base")
    tokenizer.save_pretrained(folder / "base")
    for task, (test_name, classes) in TASKS.items():
        training, tune, test = split(data, task, test_name)
        model = BertForSequenceClassification.from_pretrained(
            folder / "base",
            id2label=dict(enumerate(classes)),
            label2id={name: index for index, name in enumerate(classes)},
        )
        train(model, batches(tokenizer, training))
        model.save_pretrained(folder / task)
        tokenizer.save_pretrained(folder / task)
        write_jsonl(folder / task / "tune.jsonl", tune)
        write_jsonl(folder / task / "test.jsonl", test)

        testing = batches(tokenizer, test)
        expert_accuracy = accuracy(model, testing)
        # The base has no head, so it is scored under the expert's.
        model.bert = base
        yield {
            "name": task,
            "tune": "tune.jsonl",
            "test": "test.jsonl",
            "base": accuracy(model, testing),
            "expert": expert_accuracy,
        }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds text/")
    data = parser.parse_args().data / "text"
    if not data.is_dir():
        parser.error(f"{data} is not a folder.")
    build_once("text", lambda folder: build(folder, data))


if __name__ == "__main__":
    main()
