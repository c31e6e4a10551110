"""Writes test/fixtures/tokenizers: tiny models with differing vocabularies, recipes that merge them,
and the row that mergekit gives each token.

Run it with the Python of an environment that has mergekit.
"""

import json
import os
import shutil
import tempfile
from pathlib import Path

import torch
import yaml
from mergekit.config import MergeConfiguration
from mergekit.merge import MergeOptions, run_merge
from safetensors.torch import load_file, save_file
from tokenizers import Tokenizer, decoders, models, pre_tokenizers, processors
from transformers import AutoTokenizer, BertConfig, BertForMaskedLM, LlamaConfig, LlamaForCausalLM

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/tokenizers"
SIZES = {"hidden_size": 2, "intermediate_size": 2, "num_hidden_layers": 1, "num_attention_heads": 1}
VOCABULARY_TENSORS = ("embed_tokens.weight", "lm_head.weight", "word_embeddings.weight", "predictions.bias")
# Writing a model card would look the folder names up on the hub.
OPTIONS = MergeOptions(quiet=True, write_model_card=False)
LETTERS = list("Ġacehst")
MERGES = [("t", "h"), ("th", "e"), ("Ġ", "c"), ("a", "t")]


def write_json(path, value):
    Path(path).write_text(json.dumps(value, ensure_ascii=False) + "\n")


def write_model(name, model, fields, dtype=torch.float32):
    os.makedirs(name)
    tied = ("lm_head.weight", "decoder.weight", "decoder.bias") if fields["tie_word_embeddings"] else ()
    shapes = {key: value.shape for key, value in model.state_dict().items() if not key.endswith(tied)}
    if "cls.predictions.bias" in shapes:
        shapes |= {"bert.pooler.dense.weight": (2, 2), "bert.pooler.dense.bias": (2,)}
    weights = {key: (1 + 0.3 * torch.randn(shape)).to(dtype) for key, shape in shapes.items()}
    save_file(weights, f"{name}/model.safetensors", {"format": "pt"})
    kind = {"architectures": [type(model).__name__], "model_type": model.config.model_type}
    write_json(f"{name}/config.json", kind | fields)


def write_llama(name, tokenizer, added=(), spare_rows=0, tied=False, eos="</s>", dtype=torch.float32):
    tokenizer.add_special_tokens(["<s>", "</s>", *added])
    start = tokenizer.token_to_id("<s>")
    tokenizer.post_processor = processors.TemplateProcessing(single="<s> $A", special_tokens=[("<s>", start)])
    ids = {"bos_token_id": start, "eos_token_id": tokenizer.token_to_id(eos)}
    rows = tokenizer.get_vocab_size() + spare_rows
    fields = SIZES | ids | {"vocab_size": rows, "tie_word_embeddings": tied}
    write_model(name, LlamaForCausalLM(LlamaConfig(**fields)), fields, dtype)
    tokenizer.save(f"{name}/tokenizer.json", pretty=False)
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "bos_token": "<s>", "eos_token": eos}
    write_json(f"{name}/tokenizer_config.json", settings)
    write_json(f"{name}/generation_config.json", ids)


def byte_pairs(merges, backwards=False):
    tokens = LETTERS + ["".join(pair) for pair in merges]
    vocabulary = {token: row for row, token in enumerate(tokens[::-1] if backwards else tokens)}
    tokenizer = Tokenizer(models.BPE(vocabulary, merges))
    tokenizer.pre_tokenizer = pre_tokenizers.ByteLevel(add_prefix_space=False)
    tokenizer.decoder = decoders.ByteLevel()
    return tokenizer


def unigram(words):
    pieces = [("<unk>", 0.0), *((letter, -5.0) for letter in "▁acehst"), *((word, -2.5) for word in words)]
    tokenizer = Tokenizer(models.Unigram(pieces, unk_id=0))
    tokenizer.pre_tokenizer = pre_tokenizers.Metaspace()
    tokenizer.decoder = decoders.Metaspace()
    return tokenizer


def write_bert(name, words):
    tokens = ["[PAD]", *words[:2], "[UNK]", "[CLS]", "[SEP]", "[MASK]", *words[2:]]
    fields = SIZES | {"vocab_size": len(tokens), "max_position_embeddings": 10, "tie_word_embeddings": True}
    write_model(name, BertForMaskedLM(BertConfig(**fields)), fields)
    Path(f"{name}/vocab.txt").write_text("\n".join(tokens) + "\n")


def write_models():
    torch.manual_seed(0)
    write_llama("base", byte_pairs(MERGES))
    write_llama("chat", byte_pairs(MERGES), ["<user>", "<end>"], spare_rows=3, eos="<end>")
    wider = byte_pairs([*MERGES[:3], ("Ġ", "s"), ("Ġs", "e"), ("Ġse", "e")], backwards=True)
    write_llama("wide", wider, ["<end>"], dtype=torch.bfloat16)
    write_llama("tied", byte_pairs(MERGES), ["<tool>"], tied=True)
    write_llama("unigram-a", unigram(["▁the", "▁cat"]), tied=True)
    write_llama("unigram-b", unigram(["▁see", "▁the"]), tied=True)
    write_bert("bert-a", ["the", "cat", "##s"])
    write_bert("bert-b", ["see", "##s", "the", "##ing"])


def recipe(method, base, experts, **rest):
    weighted = [{"model": name, "parameters": {"weight": (7 - 2 * n) / 10}} for n, name in enumerate(experts)]
    return {"merge_method": method, **({"base_model": base} if base else {}), "models": weighted, "dtype": "float32", **rest}


TOKENS = {
    "<end>": {"source": "chat"},
    "the": {"source": "wide", "force": True},
    "<new>": {"source": {"kind": "model_token", "model": "base", "token": "</s>"}},
    "<user>": {"source": {"kind": "model_token", "model": "wide", "token_id": 2}},
    "at": {"source": {"kind": "zero"}, "force": True},
}
BOTH = ["chat", "wide"]
RECIPES = {
    "union": recipe("task_arithmetic", "base", BOTH, tokenizer_source="union"),
    "base": recipe("task_arithmetic", "base", BOTH, tokenizer_source="base"),
    "model": recipe("task_arithmetic", "base", BOTH, tokenizer_source="wide"),
    "outsider": recipe("task_arithmetic", "base", ["wide"], tokenizer_source="chat"),
    "no-base": recipe("linear", None, ["base", *BOTH], tokenizer={"source": "union"}),
    "tokens": recipe("task_arithmetic", "base", BOTH, tokenizer={"tokens": TOKENS, "pad_to_multiple_of": 8}),
    "tied-expert": recipe("task_arithmetic", "base", ["tied", "chat"], tokenizer_source="union"),
    "tied-base": recipe("task_arithmetic", "tied", ["chat"], tokenizer_source="union"),
    "unigram": recipe("task_arithmetic", "unigram-a", ["unigram-b"], tokenizer_source="union"),
    "wordpiece": recipe("linear", None, ["bert-a", "bert-b"], tokenizer_source="union"),
}


def merged_rows(settings):
    """For each tensor, the row of each token, and under "" the last row if that is padding."""
    with tempfile.TemporaryDirectory() as folder:
        run_merge(MergeConfiguration.model_validate(settings), folder, OPTIONS)
        ids = AutoTokenizer.from_pretrained(folder).get_vocab()
        weights = load_file(next(Path(folder).glob("*.safetensors")))
    result = {}
    for name, rows in sorted(weights.items()):
        if name.endswith(VOCABULARY_TENSORS):
            places = ids | ({"": -1} if len(rows) > len(ids) else {})
            result[name] = {
                token: [round(value, 6) for value in rows[row].flatten().tolist()]
                for token, row in sorted(places.items())
            }
    return result


shutil.rmtree(OUT, ignore_errors=True)
OUT.mkdir(parents=True)
os.chdir(OUT)
write_models()
for case, settings in RECIPES.items():
    Path(f"{case}.yml").write_text(yaml.safe_dump(settings, sort_keys=False))
write_json("expected.json", {case: merged_rows(settings) for case, settings in RECIPES.items()})
