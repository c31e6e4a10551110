import { describe, expect, test } from 'vitest';
import { LayerGrid } from '../../src/analysis/layerGrid';
import { searchTensors, treeChildren, treePath } from '../../src/analysis/tree';
import { openModel } from '../../src/jobs/models';
import { modelFile } from '../support/safetensors';

async function tensorsNamed(names) {
  return (await openModel(modelFile(Object.fromEntries(names.map((name) => [name, [1]]))))).tensors;
}

const labels = (nodes) => nodes.map(({ label }) => label);

describe('the layer tree', () => {
  const names = [10, 2]
    .flatMap((layer) =>
      ['weight', 'bias'].map((part) => `bert.encoder.layer.${layer}.query.${part}`),
    )
    .concat('classifier.weight');

  test('folds lone modules into one row and counts as people do', async () => {
    const tensors = await tensorsNamed(names);
    const top = treeChildren(tensors);
    expect(top).toMatchObject([
      { label: 'bert.encoder.layer', tensorCount: 4, bytes: 16 },
      {
        label: 'classifier.weight',
        tensor: { name: 'classifier.weight', dtype: 'F32', shape: [1] },
      },
    ]);
    expect(labels(treeChildren(tensors, top[0].id))).toEqual(['2.query', '10.query']);
    expect(labels(treePath(tensors, names[1]))).toEqual(['bert.encoder.layer', '10.query', 'bias']);
    expect(treePath(tensors, 'unknown')).toEqual([]);
  });

  test('reaches every tensor once, in short lists, whatever the names', async () => {
    const odd = ['a', 'a.b', 'a.b.c', 'a..d', '.e', 'f.', 'g/h'];
    const all = [...odd, ...Array.from({ length: 1200 }, (_, index) => `experts.${index}.w`)];
    const tensors = await tensorsNamed(all);
    const leaves = (id?) => {
      const children = treeChildren(tensors, id);
      expect(children.length).toBeLessThanOrEqual(250);
      return children.flatMap((node) => (node.tensor ? node.tensor.name : leaves(node.id)));
    };
    expect(leaves().sort()).toEqual(all.toSorted());
    for (const name of [...odd, 'experts.1199.w'])
      expect(treePath(tensors, name).at(-1).tensor.name).toBe(name);
    expect(searchTensors(tensors, 'experts')).toMatchObject({
      total: 1200,
      matches: { length: 1000 },
    });
  });

  test('search needs every word, in the name or the dtype, in any case', async () => {
    const tensors = await tensorsNamed(names);
    expect(labels(searchTensors(tensors, ' BIAS .10. f32').matches)).toEqual([names[1]]);
    expect(searchTensors(tensors, 'bias bf16').total).toBe(0);
  });
});

describe('the layer grid', () => {
  function chartOf(sizes) {
    const items = Object.keys(sizes).map((name) => ({
      name,
      modulePath: name,
      elements: sizes[name],
    }));
    return new LayerGrid(items).chart({ title: '' }, (cell) => ({ value: cell.length }));
  }

  test('has layers for rows, kinds of module for columns, and the rest beside them', () => {
    expect(
      chartOf({
        'model.embed.weight': 9,
        'model.layers.0.attn.bias': 1,
        'model.layers.0.attn.weight': 4,
        'model.layers.1.attn.weight': 4,
        'model.layers.1.experts.0.weight': 2,
        'model.layers.1.experts.1.weight': 2,
      }),
    ).toMatchObject({
      rows: ['layers.0', 'layers.1'],
      columns: ['attn', 'experts.*'],
      cells: [
        [{ tensors: ['model.layers.0.attn.weight', 'model.layers.0.attn.bias'] }, null],
        [{ value: 1 }, { value: 2 }],
      ],
      extras: [{ label: 'model.embed', value: 1 }],
      domain: [0, 2],
    });
  });

  test("knows torchvision's numbered stages", () => {
    expect(chartOf({ 'layer1.0.conv1.weight': 1, 'layer2.0.conv1.weight': 1 }).rows).toEqual([
      'layer1',
      'layer2',
    ]);
  });

  test('files what a map cannot show under one more row, and loses nothing', () => {
    const { rows, cells } = chartOf(
      Object.fromEntries(Array.from({ length: 300 }, (_, layer) => [`h.${layer}.fc.weight`, 1])),
    );
    expect([rows.length, rows.at(-1), cells.at(-1)[0].value]).toEqual([257, '(others)', 44]);
  });
});
