// The loss whose gradients say which positions matter: the log of each class's most confident answers.
import { stopGradient } from '../../../../graph/autodiff/custom';
import type { GraphBuilder } from '../../../../graph/builder';
import { ELEMENT_TYPES } from '../../../../graph/elementTypes';
import type { Value } from '../../../../graph/types';
import { total } from '../../../../train/losses';

export interface Scores {
  value: Value;
  form: 'logits' | 'probabilities' | 'softmax';
  /** 1 for [images, classes, ...], and 2 for [images, positions, classes]. */
  classAxis: number;
  /** Without "no object". */
  classes: number;
}

/** log P as [images, classes, positions]. */
function logConfidences(builder: GraphBuilder, { value, form, classAxis, classes }: Scores): Value {
  const logs = {
    logits: () => builder.op('Neg', [builder.op('Softplus', [builder.op('Neg', [value])])]),
    probabilities: () => builder.op('Log', [builder.op('Add', [value, builder.float(1e-12)])]),
    softmax: () =>
      builder.op('Slice', [
        builder.op('LogSoftmax', [value], { axis: classAxis }),
        ...[0, classes, classAxis].map((x) => builder.ints([x])),
      ]),
  }[form]();
  return classAxis === 1
    ? builder.op('Reshape', [logs, builder.ints([0, 0, -1])])
    : builder.op('Transpose', [logs], { perm: [0, 2, 1] });
}

export function confidenceLoss(builder: GraphBuilder, scores: Scores, top: number): Value {
  const logs = logConfidences(builder, scores);
  const fixed = stopGradient(builder, logs);
  const [largest] = builder.opWithOutputs('TopK', [fixed, builder.ints([top])], 2, { axis: 2 });
  const isTop = builder.op('GreaterOrEqual', [
    fixed,
    builder.op('ReduceMin', [largest, builder.ints([2])]),
  ]);
  const chosen = builder.op('Mul', [
    logs,
    builder.op('Cast', [isTop], { to: ELEMENT_TYPES.float32.code }),
  ]);
  return builder.op('Mul', [total(builder, chosen), builder.float(-1 / (top * scores.classes))]);
}
