"""Fails unless a written file passes onnx's full check."""

import sys

import onnx

onnx.checker.check_model(sys.argv[1], full_check=True)
print("true")
