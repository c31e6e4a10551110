"""Checks adapters against PEFT on a tiny random model of each architecture. Writes no fixture.

PEFT must get the fine-tune back from what `extract-lora` writes at full rank, with no warning, and
folding in an adapter that PEFT saved must give PEFT's outputs.

Usage: lora_families.py [MODEL_TYPE...], after `npm run build`.
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import transformers as tf
from lora import ROOT, nudge
from peft import LoraConfig, PeftModel, get_peft_model

LAYERS = dict(hidden_size=16, intermediate_size=12, num_hidden_layers=1, num_attention_heads=2)
IDS = dict(vocab_size=20, pad_token_id=0, bos_token_id=1, eos_token_id=2)
TEXT = LAYERS | IDS
DECODER = TEXT | dict(num_key_value_heads=2, head_dim=8)
IMAGE = LAYERS | dict(image_size=32, patch_size=16)
TWO_STACKS = IDS | dict(d_model=8, decoder_start_token_id=1) | {
    f"{stack}_{key}": value
    for stack in ("encoder", "decoder")
    for key, value in dict(layers=1, attention_heads=2, ffn_dim=12).items()
}
WITH_IMAGES = dict(text_config=DECODER, vision_config=IMAGE, mm_tokens_per_image=4)
QWEN_TEXT = DECODER | dict(rope_parameters=dict(rope_type="default", mrope_section=[1, 1, 2]))
QWEN_VISION = dict(depth=1, embed_dim=16, hidden_size=16, out_hidden_size=16, intermediate_size=12, num_heads=2)

CAUSAL, MASKED = tf.AutoModelForCausalLM, tf.AutoModelForMaskedLM
IMAGES, BOTH = tf.AutoModelForImageClassification, tf.AutoModelForImageTextToText
FAMILIES = {
    **dict.fromkeys("llama mistral gemma gemma2 gemma3_text qwen2 qwen3 phi phi3".split(), (CAUSAL, DECODER)),
    **dict.fromkeys("gpt2 gpt_neox bloom falcon".split(), (CAUSAL, TEXT)),
    "opt": (CAUSAL, TEXT | dict(ffn_dim=12, word_embed_proj_dim=16)),
    **dict.fromkeys("bert roberta xlm-roberta modernbert".split(), (MASKED, TEXT)),
    "distilbert": (MASKED, TEXT | dict(hidden_dim=12)),
    "t5": (tf.AutoModelForSeq2SeqLM, IDS | dict(d_model=8, d_kv=4, d_ff=12, num_layers=1, num_heads=2)),
    "bart": (tf.AutoModelForSeq2SeqLM, TWO_STACKS),
    "whisper": (tf.AutoModelForSpeechSeq2Seq, TWO_STACKS | dict(num_mel_bins=4, max_source_positions=6)),
    **dict.fromkeys(["vit", "dinov2"], (IMAGES, IMAGE)),
    "deit": (tf.AutoModel, IMAGE),
    "swin": (IMAGES, dict(image_size=32, embed_dim=8, depths=[1, 1], num_heads=[2, 2], window_size=2)),
    "resnet": (IMAGES, dict(embedding_size=4, hidden_sizes=[6], depths=[1], layer_type="basic")),
    **dict.fromkeys(["gemma3", "llava"], (BOTH, WITH_IMAGES)),
    **dict.fromkeys(["qwen2_vl", "qwen2_5_vl"], (BOTH, dict(text_config=QWEN_TEXT, vision_config=QWEN_VISION))),
}


def weightsmith(*arguments):
    command = ["node", ROOT / "dist/cli.js", *arguments, "--json"]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def gap(ours, theirs):
    expected = theirs.state_dict()
    return max((value - expected[name]).abs().max().item() for name, value in ours.state_dict().items())


def check(model_type, folder):
    kind, settings = FAMILIES[model_type]
    base, tuned, extracted, saved, folded = (folder / name for name in "base tuned extracted saved folded".split())
    torch.manual_seed(0)
    model = kind.from_config(tf.AutoConfig.for_model(model_type, **settings))
    nudge(model.parameters())
    model.save_pretrained(base)
    nudge(model.parameters(), 0.1)
    model.save_pretrained(tuned)
    report = weightsmith("extract-lora", tuned, "--base", base, "--out", extracted, "--set", "rank=64")
    gaps = [gap(PeftModel.from_pretrained(kind.from_pretrained(base), extracted).merge_and_unload(), model)]

    targets = ["convolution"] if model_type == "resnet" else "all-linear"
    adapted = get_peft_model(kind.from_pretrained(base), LoraConfig(r=2, target_modules=targets))
    nudge(parameter for parameter in adapted.parameters() if parameter.requires_grad)
    adapted.save_pretrained(saved)
    weightsmith("merge", "--method", "passthrough", saved, "--out", folded)
    gaps.append(gap(kind.from_pretrained(folded), adapted.merge_and_unload()))
    print(f"{model_type}: extracted {gaps[0]:.1e}, applied {gaps[1]:.1e}", *report["warnings"], flush=True)
    return max(gaps) < 1e-4 and not report["warnings"]


def passes(model_type):
    with tempfile.TemporaryDirectory() as folder:
        try:
            return check(model_type, Path(folder))
        except Exception as error:
            print(f"{model_type}: {error!r}", flush=True)
            return False


failed = [model_type for model_type in sys.argv[1:] or FAMILIES if not passes(model_type)]
sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)
