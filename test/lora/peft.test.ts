import { expect, test } from 'vitest';
import { openModel } from '../../src/jobs/models';
import { valuesOf } from '../support/engine';
import { expectValues } from '../support/numbers';
import { baseFolder, bases, caseFolder, cases, decoded } from './support';

const bare = (name) => name.replace(/^(model|transformer|bert)\./, '');
const byBareName = (tensors) =>
  Object.entries(tensors).map(([name, entry]) => [bare(name), entry] as const);

const DOUBLED = 'kept tied factors';

test('factors that are tied count once, where PEFT merges them twice', async () => {
  const name = 'model.embed_tokens.weight';
  const view = await openModel(`${baseFolder('tied')}+${caseFolder(DOUBLED)}`);
  const [before, after] = [bases.tied.weights, cases[DOUBLED].changed].map(
    (text) => decoded(text)[name].values,
  );
  expectValues(
    valuesOf(view.byName.get(name)),
    before.map((value, at) => (value + after[at]) / 2),
    2e-6,
  );
  expect(view.warnings).toEqual([]);
});

test.each(Object.keys(cases).filter((name) => name !== DOUBLED))(
  '%s gives the weights of merge_and_unload()',
  async (name) => {
    const { base, changed, tied } = cases[name];
    const view = await openModel(`${baseFolder(base)}+${caseFolder(name)}`);
    const original = decoded(bases[base].weights);
    const expected = new Map([...byBareName(original), ...byBareName(decoded(changed))]);
    if (tied && base !== 'bert') expected.delete('lm_head.weight');
    if (base === 'tied' && !tied && !expected.has('lm_head.weight'))
      expected.set('lm_head.weight', original['model.embed_tokens.weight']);

    expect(view.tensors.map((tensor) => bare(tensor.name)).sort()).toEqual(
      [...expected.keys()].sort(),
    );
    for (const tensor of view.tensors) {
      const { shape, values } = expected.get(bare(tensor.name));
      expect(tensor.shape).toEqual(shape);
      expectValues(valuesOf(tensor), values, 2e-6);
    }
    expect(view.config?.tie_word_embeddings ?? null).toBe(tied);
    expect(view.config?.vocab_size).toBe(/resized/.test(name) ? 12 : bases[base].config.vocab_size);
  },
);
