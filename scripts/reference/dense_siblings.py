"""Checks `weightsmith experts --out` against transformers, on tiny random models. Writes no fixture.

Every output must load with no missing or unused tensor. Where all experts are copies of one, as in
a model that was only just upcycled, it must also give the mixture's logits.

Usage: dense_siblings.py [path to cli.js]
"""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM, AutoModelForSeq2SeqLM

CLI = sys.argv[1] if len(sys.argv) > 1 else Path(__file__).resolve().parents[2] / "dist/cli.js"
SMALL = {
    "vocab_size": 32,
    "hidden_size": 16,
    "intermediate_size": 24,
    "num_hidden_layers": 3,
    "num_attention_heads": 2,
    "num_key_value_heads": 2,
    "pad_token_id": 0,
    "bos_token_id": 1,
    "eos_token_id": 2,
    "initializer_range": 0.3,
}
TOP_TWO = {"num_experts_per_tok": 2, "norm_topk_prob": True}
QWEN = SMALL | TOP_TWO | {"num_experts": 4, "moe_intermediate_size": 12}
DEEPSEEK = SMALL | TOP_TWO | {"n_routed_experts": 4, "moe_intermediate_size": 20}
DEEPSEEK |= {"first_k_dense_replace": 1, "n_group": 1, "topk_group": 1, "kv_lora_rank": 4}
SWITCH = {"vocab_size": 32, "d_model": 16, "d_kv": 4, "d_ff": 24, "num_heads": 2, "num_experts": 4}
SWITCH |= {"num_layers": 2, "num_sparse_encoder_layers": 1}
SWITCH |= {"num_decoder_layers": 2, "num_sparse_decoder_layers": 1}

# Model type: its settings, and the parameters under which an even router's output is matched.
FAMILIES = {
    "mixtral": (SMALL | {"num_local_experts": 4}, []),
    "granitemoe": (SMALL | {"num_local_experts": 4}, []),
    "qwen2_moe": (QWEN | {"shared_expert_intermediate_size": 20, "mlp_only_layers": [0]}, []),
    "qwen3_moe": (QWEN, []),
    "flex_olmo": (SMALL | TOP_TWO | {"num_experts": 4}, []),
    "deepseek_v2": (DEEPSEEK | {"norm_topk_prob": False}, ["routed_scale=0.5"]),
    "deepseek_v3": (DEEPSEEK, []),
    "switch_transformers": (SWITCH, ["routed_scale=0.25"]),
}
TOKENS = torch.tensor([[1, 5, 9, 30, 7, 12]])


def experts(model, *arguments):
    command = ["node", CLI, "experts", model, "--json", *arguments]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def logits(model):
    decoder = {"decoder_input_ids": TOKENS} if model.config.is_encoder_decoder else {}
    return model.eval()(input_ids=TOKENS, use_cache=False, **decoder).logits


def load(auto, folder):
    model, found = auto.from_pretrained(folder, output_loading_info=True)
    assert not any(found.values()), found
    assert model.config.architectures == [type(model).__name__]
    return model


def make_experts_equal(model, even_router):
    weights = dict(model.named_parameters())
    for name, weight in weights.items():
        if ".experts.expert_" in name:
            before, after = name.split(".experts.expert_")
            weight.copy_(weights[f"{before}.experts.expert_0.{after.split('.', 1)[1]}"])
        elif ".experts." in name:
            weight.copy_(weight[:1].clone())
        elif "shared_expert_gate" in name or even_router and ("router" in name or ".gate." in name):
            weight.zero_()


def check_family(model_type, folder):
    settings, parameters = FAMILIES[model_type]
    auto = AutoModelForSeq2SeqLM if model_type == "switch_transformers" else AutoModelForCausalLM
    sparse = auto.from_config(AutoConfig.for_model(model_type, **settings))
    make_experts_equal(sparse, even_router=bool(parameters))
    for fused in (False, True):
        source, out = folder / f"{model_type}-{fused}", folder / f"{model_type}-{fused}-dense"
        sparse.save_pretrained(source, save_original_format=not fused)
        experts(source, "--out", out, *(word for p in parameters for word in ("--set", p)))
        dense = load(auto, out)
        error = (logits(dense) - logits(sparse)).abs().max().item()
        print(f"{model_type} to {type(dense).__name__}, fused={fused}: logits differ by {error:.1e}")
        assert error < 1e-4


def check_upcycled(folder):
    """A Mixtral whose experts drifted from a Mistral's layers, by different distances."""
    base = AutoModelForCausalLM.from_config(AutoConfig.for_model("mistral", **SMALL))
    settings = FAMILIES["mixtral"][0] | {"rope_parameters": base.config.rope_parameters}
    sparse = AutoModelForCausalLM.from_config(AutoConfig.for_model("mixtral", **settings))
    sparse.load_state_dict(base.state_dict(), strict=False)
    distances = torch.tensor([0.002, 0.004, 0.006, 0.04]).view(4, 1, 1)
    for ours, theirs in zip(sparse.model.layers, base.model.layers):
        mlp, grown = theirs.mlp, ours.mlp.experts
        gate_up = torch.cat([mlp.gate_proj.weight, mlp.up_proj.weight])
        for fused, start in [(grown.gate_up_proj, gate_up), (grown.down_proj, mlp.down_proj.weight)]:
            fused.copy_(start + distances * torch.randn_like(fused))
    base.save_pretrained(folder / "base")
    sparse.save_pretrained(folder / "grown")
    for form in ("mean", "propagated"):
        arguments = ["--base", folder / "base", "--out", folder / form, "--set", f"form={form}"]
        shares = experts(folder / "grown", *arguments)["layers"][0]["shares"]
        dense = load(AutoModelForCausalLM, folder / form)
        error = ((logits(dense) - logits(sparse)).norm() / logits(sparse).norm()).item()
        print(f"upcycled, {form}: shares {[round(s, 2) for s in shares]}, relative error {error:.2f}")
        assert shares == sorted(shares, reverse=True) and error < 0.5


def main():
    transformers.logging.disable_progress_bar()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as folder, torch.no_grad():
        for model_type in FAMILIES:
            check_family(model_type, Path(folder))
        check_upcycled(Path(folder))


main()
