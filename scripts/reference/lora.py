"""Adapters as PEFT saves them, and their weights after its merge_and_unload() in float32.

python scripts/reference/lora.py             writes test/fixtures/lora/cases.json.gz
python scripts/reference/lora.py --extract   checks that PEFT loads what `extract-lora` writes
"""

import base64
import copy
import gzip
import json
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch
import transformers as tf
from peft import LoraConfig, PeftModel, get_peft_model
from safetensors.torch import load_file, save

ROOT = Path(__file__).resolve().parents[2]
TOKENS = torch.tensor([[1, 5, 2, 7, 3], [4, 4, 9, 6, 8]])
warnings.simplefilter("ignore")
tf.logging.set_verbosity_error()
tf.logging.disable_progress_bar()


def llama(tied):
    return tf.LlamaConfig(
        vocab_size=10, hidden_size=4, intermediate_size=6, num_hidden_layers=2,
        num_attention_heads=2, num_key_value_heads=1, tie_word_embeddings=tied,
    )


GPT2 = tf.GPT2Config(vocab_size=10, n_embd=4, n_layer=1, n_head=2, n_positions=6)
BERT = tf.BertConfig(
    vocab_size=10, hidden_size=4, intermediate_size=6, num_hidden_layers=1,
    num_attention_heads=2, max_position_embeddings=6,
)
RESNET = tf.ResNetConfig(embedding_size=2, hidden_sizes=[3], depths=[1], layer_type="basic")

VIT = tf.ViTConfig(
    hidden_size=4, intermediate_size=6, num_hidden_layers=1, num_attention_heads=2,
    image_size=16, patch_size=8,
)

# The class that is saved, its config, and how the adapter's author loads it.
BASES = {
    "llama": (tf.LlamaForCausalLM, llama(False), tf.LlamaForCausalLM, {}),
    "tied": (tf.LlamaForCausalLM, llama(True), tf.LlamaForCausalLM, {}),
    "body": (tf.LlamaForCausalLM, llama(False), tf.LlamaModel, {}),
    "gpt2": (tf.GPT2Model, GPT2, tf.GPT2LMHeadModel, {}),
    "bert": (tf.BertModel, BERT, tf.BertForSequenceClassification, {"num_labels": 3}),
    "resnet": (tf.ResNetModel, RESNET, tf.ResNetModel, {}),
    "vit": (tf.ViTForImageClassification, VIT, tf.ViTForImageClassification, {}),
}
CAUSAL = {"task_type": "CAUSAL_LM"}
CASES = {
    "plain": ("llama", dict(target_modules="all-linear", **CAUSAL)),
    "rslora": ("llama", dict(target_modules=r".*\.(?P<kind>q|up)_proj", use_rslora=True)),
    "patterns": ("llama", dict(
        target_modules=["q_proj", "o_proj", "up_proj"],
        rank_pattern={"^model.layers.0.self_attn.q_proj": 1, "o_proj": 3, "proj": 4},
        alpha_pattern={r"layers\.1\..*": 11, "up_proj": 0.5},
    )),
    "one layer": ("llama", dict(target_modules=["v_proj"], layers_to_transform=[1])),
    "dora": ("llama", dict(target_modules=["o_proj", "up_proj", "embed_tokens"], use_dora=True)),
    "embeddings": ("llama", dict(target_modules=["embed_tokens", "lm_head"])),
    "saved norms": ("llama", dict(target_modules=["q_proj"], modules_to_save=["norm"])),
    "resized": ("llama", dict(target_modules=["q_proj", "embed_tokens", "lm_head"], rows=12)),
    "resized and saved": ("llama", dict(
        target_modules=["q_proj"], modules_to_save=["embed_tokens", "lm_head"], rows=12,
    )),
    "body alone": ("body", dict(target_modules=["k_proj"])),
    "tied embedding": ("tied", dict(target_modules=["embed_tokens"], **CAUSAL)),
    "tied head": ("tied", dict(target_modules=["lm_head"], **CAUSAL)),
    "tied both": ("tied", dict(target_modules=["embed_tokens", "lm_head"], **CAUSAL)),
    "tied resized": ("tied", dict(target_modules=["q_proj"], rows=12, **CAUSAL)),
    "tied saved head": ("tied", dict(target_modules=["q_proj"], modules_to_save=["lm_head"])),
    "tied saved embedding": ("tied", dict(
        target_modules=["q_proj"], modules_to_save=["embed_tokens"], **CAUSAL,
    )),
    "kept tied saved": ("tied", dict(
        target_modules=["q_proj"], modules_to_save=["embed_tokens"], ensure_weight_tying=True,
    )),
    "kept tied factors": ("tied", dict(target_modules=["embed_tokens"], ensure_weight_tying=True)),
    "conv1d": ("gpt2", dict(target_modules=["c_attn", "c_proj", "wpe"], bias="lora_only")),
    "conv1d dora": ("gpt2", dict(target_modules=["c_fc", "c_proj"], use_dora=True)),
    "lora bias": ("gpt2", dict(target_modules=["c_fc", "c_proj"], lora_bias=True)),
    "classifier": ("bert", dict(target_modules=["query", "dense"], task_type="SEQ_CLS", bias="all")),
    "convolutions": ("resnet", dict(target_modules=["convolution"])),
    "convolutions dora": ("resnet", dict(target_modules=["convolution"], use_dora=True)),
    "renamed in memory": ("vit", dict(target_modules=["q_proj", "o_proj", "fc1", "fc2"])),
}


def nudge(parameters, size=0.5):
    """Onto a coarse grid, so that the fixture compresses well."""
    with torch.no_grad():
        for parameter in parameters:
            parameter.copy_(((parameter + size * torch.randn_like(parameter)) * 64).round() / 64)


def save_base(name, folder):
    kind, config, _, _ = BASES[name]
    torch.manual_seed(0)
    model = kind(copy.deepcopy(config))
    nudge(model.parameters())
    model.save_pretrained(folder)


def load_base(name, folder, rows=None):
    _, _, kind, options = BASES[name]
    model = kind.from_pretrained(folder, **options)
    if rows:
        model.resize_token_embeddings(rows, mean_resizing=False)
    return model.eval()


def encoded(tensors):
    return base64.b64encode(save({k: v.clone().contiguous() for k, v in tensors.items()})).decode()


def write_fixture(scratch):
    bases, cases = {}, {}
    for name in BASES:
        save_base(name, scratch / name)
        bases[name] = {
            "config": json.loads((scratch / name / "config.json").read_text()),
            "weights": encoded(load_file(scratch / name / "model.safetensors")),
        }
    for name, (base, options) in CASES.items():
        torch.manual_seed(1)
        options = dict(options)
        rows = options.pop("rows", None)
        config = LoraConfig(r=2, lora_alpha=3, **options)
        model = get_peft_model(load_base(base, scratch / base, rows), config)
        nudge(p for p in model.parameters() if p.requires_grad)
        folder = scratch / "adapters" / name
        model.save_pretrained(folder)

        fresh = load_base(base, scratch / base, rows)
        before = copy.deepcopy(fresh.state_dict())
        merged = PeftModel.from_pretrained(fresh, folder).merge_and_unload().eval()
        after = merged.state_dict()
        if base == "vit":
            # Only its files have the names that the base has.
            merged.save_pretrained(scratch / "merged")
            before, after = (load_file(scratch / part / "model.safetensors") for part in (base, "merged"))
        saved = json.loads((folder / "adapter_config.json").read_text())
        cases[name] = {
            "base": base,
            "config": {**saved, "base_model_name_or_path": "example/base"},
            "weights": encoded(load_file(folder / "adapter_model.safetensors")),
            "changed": encoded({
                key: value for key, value in after.items()
                if not torch.equal(value, before[key]) or (rows and len(value) == rows)
            }),
            "tied": getattr(merged.config, "tie_word_embeddings", None),
        }
    out = ROOT / "test/fixtures/lora/cases.json.gz"
    out.parent.mkdir(parents=True, exist_ok=True)
    out.write_bytes(gzip.compress(json.dumps({"bases": bases, "cases": cases}).encode(), mtime=0))


def check_extraction(scratch):
    """At full rank an adapter is the fine-tune, whether PEFT merges it or not."""
    for index, (name, rows, settings) in enumerate([
        ("llama", None, []), ("llama", None, ["energy=0.9999999"]), ("llama", 12, []),
        ("tied", None, []), ("tied", 12, []), ("gpt2", None, []), ("bert", None, []),
        ("bert", None, ["embeddings=whole"]), ("resnet", None, []), ("vit", None, []),
    ]):
        base, tuned, out = (scratch / f"{part}{index}" for part in ("base", "tuned", "adapter"))
        save_base(name, base)
        model = load_base(name, base, rows)
        nudge(model.parameters(), 0.2)
        model.save_pretrained(tuned)
        flags = [flag for setting in settings for flag in ("--set", setting)]
        command = ["extract-lora", tuned, "--base", base, "--out", out, *flags]
        subprocess.run(["node", ROOT / "dist/cli.js", *command], check=True, stdout=subprocess.PIPE)
        inputs = torch.randn(1, 3, 16, 16) if name in ("resnet", "vit") else TOKENS
        expected = model(inputs)[0]
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*missing adapter keys")
            adapted = PeftModel.from_pretrained(load_base(name, base, rows), out).eval()
        gaps = [(adapted(inputs)[0] - expected).abs().max().item()]
        gaps.append((adapted.merge_and_unload()(inputs)[0] - expected).abs().max().item())
        print(name, rows or "", *settings, f"loaded {gaps[0]:.1e}, merged {gaps[1]:.1e}")
        assert max(gaps) < 1e-4


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as temporary:
        (check_extraction if "--extract" in sys.argv else write_fixture)(Path(temporary))
