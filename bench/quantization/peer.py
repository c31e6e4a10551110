"""onnxruntime.quantization, as the peer of the quantization benchmarks.

    python bench/quantization/peer.py dynamic|static|nbits MODEL OUT OPTIONS_AS_JSON [CALIBRATION]
"""

import atexit
import json
import logging
import sys
from pathlib import Path

import onnxruntime.quantization as quantization

from arrays import batches

sys.path.append(str(Path(__file__).parents[1]))

from peers import report_peak


def dynamic(model, out, options):
    quantization.quantize_dynamic(model, out, weight_type=quantization.QuantType.QInt8, **options)


def static(model, out, options, calibration):
    class Reader(quantization.CalibrationDataReader):
        # One at a time: its histogram calibrators cannot take batches of different sizes.
        inputs = (inputs for _, inputs in batches(calibration, most=1))

        def get_next(self):
            return next(self.inputs, None)

    if options.pop("fold", False):
        # Its own preprocessing is what folds BatchNorm.
        quantization.quant_pre_process(model, out, skip_symbolic_shape=True)
        model = out
    quantization.quantize_static(
        model,
        out,
        Reader(),
        quant_format=quantization.QuantFormat.QDQ,
        activation_type=quantization.QuantType.QUInt8,
        weight_type=quantization.QuantType.QInt8,
        **options,
    )


def nbits(model, out, options):
    from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

    logging.disable(logging.INFO)
    quantizer = MatMulNBitsQuantizer(model, **options)
    quantizer.process()
    quantizer.model.save_model_to_file(out)


if __name__ == "__main__":
    atexit.register(report_peak)
    name, model, out, options, *calibration = sys.argv[1:]
    {"dynamic": dynamic, "static": static, "nbits": nbits}[name](model, out, json.loads(options), *calibration)
