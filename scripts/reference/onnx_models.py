"""Writes test/fixtures/onnx: models built with the onnx library, and the values they hold.

Needs numpy and onnx.
"""

import json
from pathlib import Path

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

OUT = Path(__file__).resolve().parents[2] / "test/fixtures/onnx"
FLOAT = TensorProto.FLOAT
OPSETS = [helper.make_opsetid("", 17), helper.make_opsetid("local", 1)]

# fmt: off
NUMERIC = {
    "FLOAT": "F32", "DOUBLE": "F64", "FLOAT16": "F16", "BFLOAT16": "BF16", "BOOL": "BOOL",
    "FLOAT8E4M3FN": "F8_E4M3", "FLOAT8E4M3FNUZ": "F8_E4M3FNUZ", "FLOAT8E5M2": "F8_E5M2",
    "FLOAT8E5M2FNUZ": "F8_E5M2FNUZ", "FLOAT8E8M0": "F8_E8M0", "FLOAT4E2M1": "F4",
    **{f"INT{bits}": f"I{bits}" for bits in (2, 4, 8, 16, 32, 64)},
    **{f"UINT{bits}": f"U{bits}" for bits in (2, 4, 8, 16, 32, 64)},
}
# fmt: on


def five_values(dtype):
    """An odd count, so that the last byte of a packed type is partly empty."""
    if dtype == "BOOL":
        return [1, 0, 0, 1, 1]
    if dtype == "F8_E8M0":
        return [1, 0.25, 1024, 2, 0.5]
    if dtype[0] not in "IU":
        return [0, -1.5, 0.5, 6, -3]
    bits = min(int(dtype[1:]), 53)
    low, high = (0, 2**bits - 1) if dtype[0] == "U" else (-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)
    return [low, high, 0, 1, low + 1]


def model_of(nodes, tensors):
    return helper.make_model(helper.make_graph(nodes, "graph", [], [], tensors))


def types_model():
    tensors, expected = [], {}
    for onnx_name, dtype in NUMERIC.items():
        code = getattr(TensorProto, onnx_name)
        array = np.array(five_values(dtype)).astype(helper.tensor_dtype_to_np_dtype(code))
        typed = helper.make_tensor(f"typed.{dtype}", code, [5], array)
        assert not typed.HasField("raw_data")
        for tensor in (numpy_helper.from_array(array, f"raw.{dtype}"), typed):
            tensors.append(tensor)
            values = numpy_helper.to_array(tensor).astype(np.float64).tolist()
            expected[tensor.name] = {"dtype": dtype, "shape": [5], "values": values}
    tensors += [
        helper.make_tensor("opaque.STRING", TensorProto.STRING, [2], [b"yes", b"no"]),
        helper.make_tensor("opaque.C64", TensorProto.COMPLEX64, [1], [1 + 2j]),
        numpy_helper.from_array(np.array([3j]), "opaque.C128"),
        numpy_helper.from_array(np.zeros((0, 3), np.float32), "empty"),
    ]
    return model_of([], tensors), expected


def axes_model():
    node = helper.make_node
    nodes = [
        node("Conv", ["x", "conv"], ["y0"]),
        node("ConvTranspose", ["x", "conv_transpose"], ["y1"]),
        node("MatMul", ["x", "matmul"], ["y2"]),
        node("MatMul", ["matmul_left", "x"], ["y3"]),
        node("Gemm", ["x", "gemm"], ["y4"]),
        node("Gemm", ["x", "gemm_transposed"], ["y5"], transB=1),
        node("Gather", ["embedding", "x"], ["y6"]),
        node("Transpose", ["transposed"], ["turned"], perm=[1, 0]),
        node("MatMul", ["x", "turned"], ["y7"]),
        node("Cast", ["cast"], ["widened"], to=FLOAT),
        node("MatMul", ["x", "widened"], ["y8"]),
        node("MatMul", ["x", "onnx::MatMul_812"], ["y9"], name="/encoder/layer.0/query/MatMul"),
    ]
    made = {output for entry in nodes for output in entry.output} | {"x"}
    names = [name for entry in nodes for name in entry.input if name not in made]
    shapes = {name: (2, 3, 1, 1) if name.startswith("conv") else (2, 3) for name in names}
    arrays = {name: np.arange(6, dtype=np.float32).reshape(shapes[name]) for name in names}
    return model_of(nodes, [numpy_helper.from_array(arrays[name], name) for name in names])


def network(seed):
    """A model that runs, with weights in every place that ONNX allows. Seed 0 is the base."""
    start, tuning = np.random.default_rng(0), np.random.default_rng(seed)
    expected = {}

    def record(name, array):
        dtype = {"float32": "F32", "int64": "I64"}[array.dtype.name]
        values = array.ravel().tolist()
        expected[name] = {"dtype": dtype, "shape": list(array.shape), "values": values}
        return array

    def weights(name, *shape):
        values = start.normal(size=shape) + (0.1 * tuning.normal(size=shape) if seed else 0)
        return record(name, values.astype(np.float32))

    def vector(name):
        return helper.make_tensor_value_info(name, FLOAT, [1, 20])

    def branch(name):
        add = helper.make_node("Add", ["shifted", f"{name}.bias"], [name])
        bias = numpy_helper.from_array(weights(f"{name}.bias", 20), f"{name}.bias")
        return helper.make_graph([add], name, [], [vector(name)], [bias])

    node = helper.make_node
    gain = node("Constant", [], ["gain"], value=numpy_helper.from_array(weights("gain", 20)))
    body = [gain, node("Mul", ["value", "gain"], ["amplified"])]
    function = helper.make_function("local", "Amplify", ["value"], ["amplified"], body, OPSETS[:1])
    sparse = helper.make_sparse_tensor(
        numpy_helper.from_array(weights("sparse.sparse_values", 3), "sparse"),
        numpy_helper.from_array(record("sparse.sparse_indices", np.array([1, 7, 19]))),
        [20],
    )
    epsilon = float(record("epsilon", np.array(1e-5, np.float32)))
    nodes = [
        node("Gemm", ["x", "dense.weight", "dense.bias"], ["dense"], transA=0, transB=1),
        node("Constant", [], ["scale"], value=numpy_helper.from_array(weights("scale", 20))),
        node("Constant", [], ["shift"], value_floats=weights("shift", 20).tolist()),
        node("Constant", [], ["epsilon"], value_float=epsilon),
        node("Constant", [], ["shape"], value_ints=record("shape", np.array([1, -1])).tolist()),
        node("Mul", ["dense", "scale"], ["scaled"]),
        node("Sum", ["scaled", "shift", "epsilon", "sparse"], ["shifted"]),
        node("If", ["flag"], ["chosen"], then_branch=branch("then"), else_branch=branch("else")),
        node("Amplify", ["chosen"], ["loud"], domain="local"),
        node("Reshape", ["loud", "shape"], ["y"]),
    ]
    initializers = [
        numpy_helper.from_array(weights("dense.weight", 20, 16), "dense.weight"),
        helper.make_tensor("dense.bias", FLOAT, [20], weights("dense.bias", 20)),
    ]
    inputs = [
        helper.make_tensor_value_info("x", FLOAT, [1, 16]),
        helper.make_tensor_value_info("flag", TensorProto.BOOL, []),
    ]
    graph = helper.make_graph(
        nodes, "network", inputs, [vector("y")], initializers, sparse_initializer=[sparse]
    )
    model = helper.make_model(graph, opset_imports=OPSETS, functions=[function], ir_version=8)
    onnx.checker.check_model(model)
    return model, expected


def main():
    OUT.mkdir(parents=True, exist_ok=True)
    expected = {}
    models = {"types": types_model(), "base": network(0), "a": network(1), "b": network(2)}
    for name, (model, expected[name]) in models.items():
        onnx.save(model, OUT / f"{name}.onnx")
    onnx.save(axes_model(), OUT / "axes.onnx")
    # The library appends to a data file that is already there.
    (OUT / "external.bin").unlink(missing_ok=True)
    onnx.save(
        network(0)[0],
        OUT / "external.onnx",
        save_as_external_data=True,
        location="external.bin",
        size_threshold=0,
        convert_attribute=True,
    )
    (OUT / "values.json").write_text(json.dumps(expected) + "\n")


main()
