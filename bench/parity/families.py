"""A Llama and a GPT-2 family of random weights, on which merges can be compared.

Each has a base; the experts a, b and c; chat and tools, which add tokens; and a LoRA adapter.
"""

import copy
import itertools
import json

import peft
import torch
import transformers

# The small embeddings span two of the engine's chunks. The tiny models are the tests' fixtures.
SIZES = {
    "small": {"hidden": 96, "inner": 192, "vocabulary": 800},
    "tiny": {"hidden": 4, "inner": 6, "vocabulary": 14},
}
LAYERS = 4
SPECIAL_TOKENS = ["<unk>", "<s>", "</s>"]
# Values on this grid subtract exactly in float32, so distinct changes stay distinct.
GRID = 2.0**-21
# The size of each expert's change, the share of it that all have in common, and the added tokens.
EXPERTS = {
    "a": (0.03, 0.7, []),
    "b": (0.04, 0.5, []),
    "c": (0.05, 0.3, []),
    "chat": (0.03, 0.6, ["<|im_start|>", "<|im_end|>"]),
    "tools": (0.04, 0.4, ["<|im_end|>", "<tool>", "</tool>"]),
}


def llama(hidden, inner, vocabulary):
    config = transformers.LlamaConfig(
        hidden_size=hidden,
        intermediate_size=inner,
        vocab_size=vocabulary,
        num_hidden_layers=LAYERS,
        num_attention_heads=2,
        num_key_value_heads=1,
        tie_word_embeddings=False,
    )
    return transformers.LlamaForCausalLM(config), {"target_modules": ["q_proj", "v_proj", "down_proj"]}


def gpt2(hidden, inner, vocabulary):
    config = transformers.GPT2Config(
        n_embd=hidden,
        n_inner=inner,
        vocab_size=vocabulary,
        n_layer=LAYERS,
        n_head=2,
        n_positions=8,
        bos_token_id=1,
        eos_token_id=2,
    )
    return transformers.GPT2LMHeadModel(config), {"target_modules": ["c_attn", "c_fc"], "fan_in_fan_out": True}


def save_tokenizer(folder, size, added):
    letters = "abcdefgh"[: max(4, min(8, size // 4))]
    words = ("".join(word) for length in range(1, 5) for word in itertools.product(letters, repeat=length))
    tokens = SPECIAL_TOKENS + list(itertools.islice(words, size - len(SPECIAL_TOKENS)))
    flags = {"single_word": False, "lstrip": False, "rstrip": False, "normalized": False, "special": True}
    numbered = [*enumerate(SPECIAL_TOKENS), *enumerate(added, size)]
    tokenizer = {
        "version": "1.0",
        "added_tokens": [{"id": index, "content": token, **flags} for index, token in numbered],
        "pre_tokenizer": {"type": "Whitespace"},
        "model": {
            "type": "BPE",
            "unk_token": "<unk>",
            "vocab": {token: index for index, token in enumerate(tokens)},
            "merges": [[token[:-1], token[-1]] for token in tokens[len(SPECIAL_TOKENS) + len(letters) :]],
        },
    }
    names = dict(zip(["unk_token", "bos_token", "eos_token"], SPECIAL_TOKENS))
    config = {"tokenizer_class": "PreTrainedTokenizerFast", **names}
    for name, contents in [("tokenizer.json", tokenizer), ("tokenizer_config.json", config)]:
        (folder / name).write_text(json.dumps(contents, separators=(",", ":")))


def on_grid(values):
    return (values / GRID).round() * GRID


def without_equal_magnitudes(change):
    """Which of two equal magnitudes survives a cut is unspecified, so each is nudged past the one below."""
    steps, order = (change.flatten().abs() / GRID).round().clamp(min=1).sort()
    places = torch.arange(len(steps))
    distinct = torch.empty_like(steps)
    distinct[order] = (steps - places).cummax(0).values + places
    return distinct.view_as(change).copysign(change) * GRID


@torch.no_grad()
def write_family(folder, build, size):
    torch.manual_seed(0)
    base, lora_targets = build(**size)
    for name, weight in base.named_parameters():
        is_scale = weight.dim() == 1 and name.endswith("weight")
        weight.copy_(on_grid(0.1 * torch.randn_like(weight) + is_scale))
    base.save_pretrained(folder / "base")
    save_tokenizer(folder / "base", size["vocabulary"], [])

    common = [torch.randn_like(weight) for weight in base.parameters()]
    for name, (scale, share, added) in EXPERTS.items():
        expert = copy.deepcopy(base)
        for weight, direction in zip(expert.parameters(), common):
            own = (1 - share**2) ** 0.5 * torch.randn_like(weight)
            weight += without_equal_magnitudes(scale * (share * direction + own))
        if added:
            expert.resize_token_embeddings(size["vocabulary"] + len(added), mean_resizing=False)
        expert.save_pretrained(folder / name)
        save_tokenizer(folder / name, size["vocabulary"], added)

    adapted = peft.get_peft_model(base, peft.LoraConfig(r=2, lora_alpha=6, **lora_targets))
    for name, weight in adapted.named_parameters():
        if "lora_" in name:
            weight.normal_(std=0.1)
    adapted.save_pretrained(folder / "adapter")
    for unused in [folder / "adapter" / "README.md", *folder.glob("*/generation_config.json")]:
        unused.unlink()


def write_families(folder, size):
    for build in (llama, gpt2):
        write_family(folder / build.__name__, build, SIZES[size])
