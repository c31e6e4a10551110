"""Writes the ONNX files of test/fixtures/dequantize, and the weights that they stand for.

The files come from onnxruntime.quantization and the onnx library. The expected values come from
running them, in onnxruntime or in onnx's reference evaluator.

Needs numpy, onnx, onnxruntime and safetensors.
"""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime as ort
from onnx import TensorProto as T
from onnx import helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnxruntime import quantization as q
from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer
from safetensors.numpy import save_file

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/dequantize"
random = np.random.default_rng(4)
node = helper.make_node


def normal(*shape):
    return random.normal(size=shape).astype(np.float32)


def steps(*shape, dtype=np.float32):
    return random.uniform(0.01, 0.2, size=shape).astype(dtype)


def codes(kind, *shape):
    name = T.DataType.Name(kind)
    bits = min(int(name.split("INT")[1]), 20)
    low = 0 if name.startswith("U") else -(2 ** (bits - 1))
    values = random.integers(low, low + 2**bits, size=shape)
    return np.asarray(values).astype(helper.tensor_dtype_to_np_dtype(kind))


def value(name, kind=T.FLOAT, shape=None):
    return helper.make_tensor_value_info(name, kind, shape)


def graph_of(nodes, inputs, outputs, tensors):
    stored = [numpy_helper.from_array(np.asarray(array), name) for name, array in tensors.items()]
    return helper.make_graph(nodes, "graph", inputs, outputs, stored)


def model_of(*parts):
    opsets = [helper.make_opsetid("", 21), helper.make_opsetid("com.microsoft", 1)]
    return helper.make_model(graph_of(*parts), opset_imports=opsets, ir_version=10)


def run(model, feeds):
    options = ort.SessionOptions()
    options.graph_optimization_level = ort.GraphOptimizationLevel.ORT_DISABLE_ALL
    return ort.InferenceSession(model.SerializeToString(), options).run(None, feeds)


def keep(file, model, weights):
    onnx.save(model, OUT / f"{file}.onnx")
    expected = {name: np.array(array, np.float32, order="C") for name, array in weights.items()}
    save_file(expected, OUT / f"{file}-expected.safetensors")


def standard_forms():
    """DequantizeLinear in all its forms, and the same arithmetic spelled out."""
    nodes, tensors, names = [], {}, []

    def add(name, kind, shape, grid, zero=True, scale_type=np.float32, **attributes):
        parts = {"quantized": codes(kind, *shape), "scale": steps(*grid, dtype=scale_type)}
        if zero:
            parts["zero_point"] = codes(kind, *grid)
        tensors.update({f"{name}_{part}": array for part, array in parts.items()})
        names.append(name)
        inputs = [f"{name}_{part}" for part in parts]
        if attributes.pop("spelled", False):
            return inputs
        nodes.append(node("DequantizeLinear", inputs, [name], **attributes))

    add("per_tensor", T.UINT8, (5, 7), ())
    add("scalar", T.UINT8, (), ())
    add("default_axis", T.INT8, (5, 7), (7,))
    add("conv", T.INT8, (4, 3, 3, 3), (4,), zero=False, axis=0)
    add("middle_axis", T.UINT8, (3, 4, 2, 2), (4,), axis=-3)
    add("last_axis", T.INT16, (2, 3, 4), (4,), axis=2)
    add("bias", T.INT32, (6,), (6,), zero=False, axis=0)
    add("blocked_rows", T.INT4, (11, 5), (3, 5), axis=0, block_size=4)
    add("blocked_columns", T.UINT4, (3, 13), (3, 4), axis=1, block_size=4)
    add("blocked_middle", T.INT8, (2, 5, 3), (2, 3, 3), axis=1, block_size=2)
    add("half", T.INT8, (4, 6), (4,), scale_type=np.float16, axis=0)

    add("constant", T.INT8, (3, 5), (3,), axis=0)
    for part in ("quantized", "scale", "zero_point"):
        stored = numpy_helper.from_array(tensors.pop(f"constant_{part}"))
        nodes.insert(0, node("Constant", [], [f"constant_{part}"], value=stored))

    def spell_out(name, inputs):
        nodes.append(node("Cast", [inputs[0]], [f"{name}_floats"], to=T.FLOAT))
        if len(inputs) > 2:
            nodes.append(node("Cast", [inputs[2]], [f"{name}_zero"], to=T.FLOAT))
            nodes.append(node("Sub", [f"{name}_floats", f"{name}_zero"], [f"{name}_centred"]))
        nodes.append(node("Mul", [nodes[-1].output[0], inputs[1]], [name]))

    spell_out("cast_scalar", add("cast_scalar", T.UINT8, (4, 4), (), zero=False, spelled=True))
    spell_out("cast_columns", add("cast_columns", T.UINT8, (4, 4), (4,), spelled=True))
    spell_out("cast_conv", add("cast_conv", T.INT8, (3, 3, 2, 2), (3, 1, 1, 1), spelled=True))
    parts = add("cast_embedding", T.UINT8, (6, 6), (6, 1), spelled=True)
    nodes.extend(node("Gather", [part, "ids"], [f"{part}_rows"]) for part in parts)
    spell_out("cast_embedding", [f"{part}_rows" for part in parts])

    # Both branches call their codes alike, and take the scale from outside.
    tensors["outer_scale"] = steps()
    branches = {
        f"{side}_branch": graph_of(
            [node("DequantizeLinear", ["inner_quantized", "outer_scale"], ["inner"])],
            [],
            [value("inner")],
            {"inner_quantized": codes(T.INT8, 2, 3)},
        )
        for side in ("else", "then")
    }
    nodes.append(node("If", ["flag"], ["chosen"], **branches))

    inputs = [value("ids", T.INT64, [None]), value("flag", T.BOOL, [])]
    outputs = [value(name, T.FLOAT16 if name == "half" else T.FLOAT) for name in names]
    model = model_of(nodes, inputs, [*outputs, value("chosen")], tensors)
    evaluator = ReferenceEvaluator(model)
    (*results, otherwise), (*_, then) = (
        evaluator.run(None, {"ids": np.arange(6), "flag": np.array(flag)}) for flag in (False, True)
    )
    weights = {**dict(zip(names, results)), "inner": otherwise, "chosen.then_branch/inner": then}
    keep("standard", model, weights)


def microsoft_forms():
    """An identity matrix, or every id, makes each operator give its weights away."""
    nodes, tensors, names = [], {}, []
    k, n, size = 40, 5, 16
    blocks = -(-k // size)

    def add(operator, name, leading, parts, **attributes):
        stored = {f"{name}_{part}": array for part, array in parts.items() if array is not None}
        tensors.update(stored)
        inputs = [f"{name}_{part}" if array is not None else "" for part, array in parts.items()]
        inputs.insert(leading == "ids", leading)
        nodes.append(node(operator, inputs, [name], domain="com.microsoft", **attributes))
        names.append(name)

    def product(name, bits, zero, scales=(n, blocks), order=None, k=k):
        parts = {
            "quantized": codes(T.UINT8, n, blocks, size * bits // 8),
            "scales": steps(*scales) * random.choice([-1, 1], scales).astype(np.float32),
            "zero_points": zero,
            "g_idx": order,
        }
        add("MatMulNBits", name, f"eye{k}", parts, K=k, N=n, bits=bits, block_size=size)

    for bits in (2, 4, 8):
        product(f"symmetric{bits}", bits, None)
        product(f"packed{bits}", bits, codes(T.UINT8, n, -(-blocks * bits // 8)))
    product("flat", 4, codes(T.UINT8, n * 2), scales=(n * blocks,))
    product("float_zero", 4, steps(n, blocks) * 50)
    order = random.permutation(np.arange(48, dtype=np.int32) // size)
    # With g_idx, onnxruntime 1.32 was seen to ignore zero points, so this case has none.
    product("reordered", 4, None, order=order, k=48)

    def lookup(name, data, zero, **attributes):
        parts = {"Q4": data, "scales": steps(n, 3), "zero_points": zero}
        add("GatherBlockQuantized", name, "ids", parts, block_size=size, **attributes)

    lookup("rows_int4", codes(T.INT4, n, k), None)
    lookup("rows_uint4", codes(T.UINT4, n, k), codes(T.UINT4, n, 3))
    lookup("rows_uint4_alone", codes(T.UINT4, n, k), None)
    lookup("rows_nibbles", codes(T.UINT8, n, 24), None, bits=4)
    lookup("rows_nibbles_zero", codes(T.UINT8, n, 24), codes(T.UINT8, n, 2), bits=4)
    lookup("rows_bytes", codes(T.UINT8, n, 48), codes(T.UINT8, n, 3), bits=8)

    def columns():
        return {"quantized": codes(T.UINT8, k, n), "scale": steps(n), "zero": codes(T.UINT8, n)}

    add("DynamicQuantizeMatMul", "fused", "eye40", columns())
    parts = columns()
    add("MatMulIntegerToFloat", "to_float", "bytes", parts)
    nodes[-1].input.insert(2, "one")
    nodes[-1].input.insert(4, "")

    feeds = {
        **{f"eye{size}": np.eye(size, dtype=np.float32) for size in (40, 48)},
        "bytes": np.eye(k, dtype=np.uint8),
        "one": np.ones(1, np.float32),
        "ids": np.arange(n),
    }
    inputs = [
        value(name, helper.np_dtype_to_tensor_dtype(array.dtype), array.shape)
        for name, array in feeds.items()
    ]
    model = model_of(nodes, inputs, [value(name) for name in names], tensors)
    keep("microsoft", model, dict(zip(names, run(model, feeds))))


def runtime_quantizers():
    """One float model, named as PyTorch exports, through each of onnxruntime's quantizers."""
    tensors = {
        "embedding.weight": normal(9, 32),
        "onnx::Conv_7": normal(8, 2, 3, 3),
        "onnx::Conv_8": normal(8),
        "onnx::MatMul_9": normal(32, 12),
        "gain": normal(12),
        "offset": normal(12),
        "square.weight": normal(12, 12),
        "square.bias": normal(12),
        "head.weight": normal(3, 12),
        "head.bias": normal(3),
    }
    nodes = [
        node("Conv", ["image", "onnx::Conv_7", "onnx::Conv_8"], ["/stem/Conv_output_0"], "/stem/Conv"),
        node("Flatten", ["/stem/Conv_output_0"], ["flat"], "/Flatten"),
        node("Gather", ["embedding.weight", "ids"], ["rows"], "/embedding/Gather"),
        node("Add", ["flat", "rows"], ["sum"], "/Add"),
        node("MatMul", ["sum", "onnx::MatMul_9"], ["product"], "/mix/MatMul"),
        node("Mul", ["gain", "product"], ["scaled"], "/Mul"),
        node("Add", ["scaled", "offset"], ["mixed"], "/Add_1"),
        node("Gemm", ["mixed", "square.weight", "square.bias"], ["hidden"], "/square/Gemm", transB=1),
        node("Gemm", ["hidden", "head.weight", "head.bias"], ["logits"], "/head/Gemm", transB=1),
    ]
    inputs = [value("image", shape=[1, 2, 4, 4]), value("ids", T.INT64, [1])]
    source = OUT / "float.onnx"
    onnx.save(model_of(nodes, inputs, [value("logits", shape=[1, 3])], tensors), source)

    class Examples(q.CalibrationDataReader):
        def __init__(self):
            self.feeds = ({"image": normal(1, 2, 4, 4), "ids": np.array([row])} for row in range(9))

        def get_next(self):
            return next(self.feeds, None)

    q.quantize_dynamic(source, OUT / "dynamic.onnx", per_channel=True)
    for name, form in (("qdq", q.QuantFormat.QDQ), ("qlinear", q.QuantFormat.QOperator)):
        q.quantize_static(
            source, OUT / f"{name}.onnx", Examples(), form, per_channel=True, activation_type=q.QuantType.QUInt8
        )
    for name, form, operators in (
        ("nbits", q.QuantFormat.QOperator, ("MatMul", "Gather")),
        ("nbits-qdq", q.QuantFormat.QDQ, ("MatMul",)),
    ):
        quantizer = MatMulNBitsQuantizer(
            onnx.load(source), block_size=16, quant_format=form, op_types_to_quantize=operators
        )
        quantizer.process()
        onnx.save(quantizer.model.model, OUT / f"{name}.onnx")


def fused_operators():
    """The operators that onnxruntime's optimizer makes of a BERT, through its dynamic quantizer."""
    tables = {"words": normal(9, 8), "positions": normal(4, 8), "segments": normal(2, 8)}
    norm = {"gamma": normal(8), "beta": normal(8)}
    attention = {"qkv.weight": normal(8, 24), "qkv.bias": normal(24)}
    fused = {"domain": "com.microsoft"}
    nodes = [
        node("EmbedLayerNormalization", ["ids", "ids", *tables, *norm], ["rows", "mask"], "embed", **fused),
        node("Attention", ["rows", *attention], ["hidden"], "attend", num_heads=2, **fused),
    ]
    model = model_of(nodes, [value("ids", T.INT32, [1, 4])], [value("hidden")], {**tables, **norm, **attention})
    onnx.save(model, OUT / "fused-float.onnx")
    q.quantize_dynamic(model, OUT / "fused.onnx", extra_options={"DefaultTensorType": T.FLOAT})


if __name__ == "__main__":
    OUT.mkdir(parents=True, exist_ok=True)
    standard_forms()
    microsoft_forms()
    runtime_quantizers()
    fused_operators()
