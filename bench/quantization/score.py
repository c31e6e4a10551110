"""Scores a written model in a stock runtime: ONNX in onnxruntime, a folder in transformers.

    python bench/quantization/score.py TASK_FOLDER MODEL [--check]

Prints each example's score as JSON: 1 for a right answer, or a language model's mean loss.
Scoring the task's float.onnx keeps its answers, and later models get their KL divergence from them.
"""

import argparse
import json
from pathlib import Path

import numpy as np

from arrays import batches


def in_onnxruntime(path):
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(path, options)
    names = [wanted.name for wanted in session.get_inputs()]
    first = session.get_outputs()[0].name

    def run(inputs):
        return session.run([first], {name: inputs[name] for name in names})[0]

    return run, f"onnxruntime {onnxruntime.__version__}"


def in_transformers(folder):
    import torch
    import transformers

    torch.set_num_threads(1)
    [architecture] = json.loads((folder / "config.json").read_text())["architectures"]
    model, loading = getattr(transformers, architecture).from_pretrained(folder, output_loading_info=True)
    if problems := {kind: sorted(names) for kind, names in loading.items() if names}:
        raise SystemExit(f"transformers does not load {folder} in full: {problems}")

    @torch.no_grad()
    def run(inputs):
        return model(**{name: torch.from_numpy(values) for name, values in inputs.items()}).logits.numpy()

    return run, f"transformers {transformers.__version__}"


def log_softmax(logits):
    shifted = logits - logits.max(-1, keepdims=True)
    return shifted - np.log(np.exp(shifted).sum(-1, keepdims=True))


def in_order(examples, measure):
    """`measure` gives a value or a row for each example of a batch."""
    indices, values = zip(*((indices, measure(inputs)) for indices, inputs in batches(examples)))
    return np.concatenate(values)[np.argsort(np.concatenate(indices))].astype(np.float64)


def language_model(run, examples):
    def mean_losses(inputs):
        following = inputs["input_ids"][:, 1:, None]
        return -np.take_along_axis(log_softmax(run(inputs)[:, :-1]), following, -1).mean((1, 2))

    return {"scores": in_order(examples, mean_losses).tolist()}


def classifier(run, examples, answers_file, is_reference):
    answers = log_softmax(in_order(examples, run))
    if not np.isfinite(answers).all():
        raise SystemExit("The model's logits are not all finite.")
    if is_reference:
        np.save(answers_file, answers)
    reference = np.load(answers_file)
    return {
        "scores": (answers.argmax(1) == np.load(examples)["label"]).astype(int).tolist(),
        "divergence": (np.exp(reference) * (reference - answers)).sum(1).mean(),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", type=Path)
    parser.add_argument("model", type=Path)
    parser.add_argument("--check", action="store_true", help="run onnx's full check first")
    options = parser.parse_args()
    if options.check and options.model.is_file():
        import onnx

        onnx.checker.check_model(options.model, full_check=True)
    run, runtime = (in_onnxruntime if options.model.is_file() else in_transformers)(options.model)
    examples = options.task / "test.npz"
    if "label" in np.load(examples):
        is_reference = options.model == options.task / "float.onnx"
        result = classifier(run, examples, options.task / "answers.npy", is_reference)
    else:
        result = language_model(run, examples)
    print(json.dumps({**result, "runtime": runtime}))


if __name__ == "__main__":
    main()
