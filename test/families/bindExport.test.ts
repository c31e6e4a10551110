import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { fromBinary, toBinary } from '@bufbuild/protobuf';
import { ModelProtoSchema } from 'onnx-buf';
import { describe, expect, it } from 'vitest';
import { openCheckpoint } from '../../src/checkpoint/open';
import { bindExport } from '../../src/graph/bindExport';
import { canBuild } from '../../src/graph/families';
import { tensor } from '../support/safetensors';
import { fixture, scratch, writeFile } from '../support/scratch';
import { expectReference, open, readCases, renamed, tensorsOf } from './cases';

// Each export was made from the folder of its name. The references are for other weights, in which
// no two tensors are equal, so a value left over from the export would show.
const references = readCases('exports');
const originOf = (name) => openCheckpoint(fixture('families', name));
const exportOf = (name) => openCheckpoint(fixture('families', `${name}.onnx`));

function edited(name, edit) {
  const model = fromBinary(ModelProtoSchema, readFileSync(fixture('families', `${name}.onnx`)));
  edit(model.graph);
  return openCheckpoint(
    writeFile(join(scratch(), 'edited.onnx'), toBinary(ModelProtoSchema, model)),
  );
}

/** As other exporters leave a graph: nothing says which module a transposed weight was in. */
function withoutScopes(graph) {
  const flat = (value) => value.replaceAll('/', '_');
  for (const node of graph.node)
    Object.assign(node, {
      name: flat(node.name),
      input: node.input.map(flat),
      output: node.output.map(flat),
    });
}

async function expectBound(name, exported, others, tensors = tensorsOf(references[name])) {
  const checkpoint = await open(tensors, references[name].config);
  const graph = bindExport(exported, checkpoint, ...others);
  expect([...graph.weights.keys()].sort()).toEqual(Object.keys(tensors).sort());
  await expectReference(graph, checkpoint, references[name]);
}

describe.each(['electra', 'albert', 'neox', 'unfolded'])('the export %s', (name) => {
  it('runs other weights by names alone', async () => expectBound(name, await exportOf(name), []));

  it('runs them given the model it was made from', async () =>
    expectBound(name, await exportOf(name), [await originOf(name)]));

  it('runs them by values where the names are gone', async () =>
    expectBound(name, await edited(name, withoutScopes), [await originOf(name)]));
});

describe('binding', () => {
  const electra = tensorsOf(references.electra);

  it('is for families that have no graph of ours', async () => {
    expect(canBuild(await originOf('electra'))).toBe(false);
  });

  it('copes with a missing prefix and with gamma and beta', async () => {
    const tensors = renamed(electra, (name) =>
      name
        .replace('electra.', '')
        .replace('Norm.weight', 'Norm.gamma')
        .replace('Norm.bias', 'Norm.beta'),
    );
    await expectBound('electra', await exportOf('electra'), [], tensors);
  });

  it('lets values say that a square matrix with its own name is transposed', async () => {
    const exported = await edited('electra', (graph) => {
      const reader = graph.node.find(({ name }) =>
        name.endsWith('layer.0/attention/self/query/MatMul'),
      );
      const stored = graph.initializer.find(({ name }) => name === reader.input[1]);
      stored.name = reader.input[1] = 'electra.encoder.layer.0.attention.self.query.weight';
    });
    await expectBound('electra', exported, [await originOf('electra')]);
  });

  it('refuses BatchNorm folded into Conv', async () => {
    const [exported, origin] = [await exportOf('folded'), await originOf('folded')];
    expect(() => bindExport(exported, origin)).toThrow(
      /BatchNorm is folded.*embedder\.normalization\.running_var.*do_constant_folding=False/,
    );
  });

  it('refuses a matrix that the exporter changed', async () => {
    const exported = await edited('electra', ({ initializer }) => {
      initializer.find(({ name }) => name.startsWith('onnx::MatMul')).rawData.fill(0);
    });
    const origin = await originOf('electra');
    expect(() => bindExport(exported, origin)).toThrow(
      '"electra.embeddings_project.weight" has other values',
    );
  });

  it('refuses what neither names nor values place', async () => {
    const [exported, checkpoint] = [await edited('electra', withoutScopes), await open(electra)];
    expect(() => bindExport(exported, checkpoint)).toThrow(
      /No tensor fits "onnx::MatMul_\d+".* and 10 more/,
    );
  });

  it.each([
    'classifier.out_proj.weight',
    'classifier.dense.bias',
    'electra.encoder.layer.1.output.dense.weight',
  ])('names the missing %s', async (missing) => {
    const checkpoint = await open(
      Object.fromEntries(Object.entries(electra).filter(([name]) => name !== missing)),
    );
    const exported = await exportOf('electra');
    expect(() => bindExport(exported, checkpoint)).toThrow(`No tensor fits "model.${missing}"`);
  });

  it('names a tensor of another shape', async () => {
    const checkpoint = await open({ ...electra, 'classifier.out_proj.bias': tensor([1, 2]) });
    const exported = await exportOf('electra');
    expect(() => bindExport(exported, checkpoint)).toThrow(
      '[3] ("classifier.out_proj.bias" is [2])',
    );
  });

  it('refuses a file without a graph', async () => {
    const origin = await originOf('electra');
    expect(() => bindExport(origin, origin)).toThrow('not an ONNX file');
  });
});
