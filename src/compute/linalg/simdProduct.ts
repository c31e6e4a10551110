// Products in WebAssembly: for small ones, and for all where onnxruntime does not load.
import type { Pointer } from '../kernels';
import { allocate, doublesAt, withScratch } from '../memory';
import { linalgKernels } from './kernels';
import { addInto, flipped, gather, type AnyView } from './view';

function wholePanels(lines: number): number {
  return Math.ceil(lines / 4) * 4;
}

function packRows(view: AnyView): Pointer {
  const { rows, columns, transposed } = view;
  const panels = allocate(wholePanels(rows) * columns * 8);
  withScratch(() => {
    const copy = allocate(rows * columns * 8);
    gather(doublesAt(copy, rows * columns), view);
    if (transposed) linalgKernels.packPanels(panels, copy, rows, columns, 1, rows);
    else linalgKernels.packPanels(panels, copy, rows, columns, columns, 1);
  });
  return panels;
}

/** out += factor * left * right */
export function addSimdProduct(out: AnyView, left: AnyView, right: AnyView, factor: number): void {
  withScratch(() => {
    const [rows, columns] = [wholePanels(out.rows), wholePanels(out.columns)];
    const [leftPanels, rightPanels] = [packRows(left), packRows(flipped(right))];
    const product = allocate(rows * columns * 8);
    linalgKernels.multiplyPanels(product, leftPanels, rightPanels, rows, columns, left.columns);
    addInto(out, doublesAt(product, rows * columns), columns, factor);
  });
}
