// Edits to a plan's text, and the rules that changes to selected layers become.
import fc from 'fast-check';
import { expect, test } from 'vitest';
import { parse } from 'yaml';
import { editPlan, readPlan } from '../../src/jobs/recipe/edit';
import { editedStep } from '../../src/protocol/plan';
import { withLayersChanged } from '../../webview/plan/rules';

const FILE = '/plans/net.quantize.yaml';
const PLAN = `# For the phone.
weightsmith: 1
steps:
  - quantize:
      model: net.onnx # the June export
      method: rtn
      parameters:
        bits: 8 # four was too few
      layers:
        # It sees the raw pixels.
        - match: stem*
          keep: true
        # The rest can take it.
        - { match: "block*", bits: 4 }
  # Always last.
  - evaluate:
      data: test.csv
`;
const STEM = { match: 'stem*', keep: true };
const BLOCK = { match: 'block*', bits: 4 };

test('paths are read from where the plan is', () => {
  expect(readPlan(PLAN, FILE).step.model).toBe('/plans/net.onnx');
});

test('a change of one value changes nothing else in the text', () => {
  expect(editPlan(PLAN, FILE, { parameters: { bits: 6 } })).toBe(PLAN.replace('8 #', '6 #'));
  expect(editPlan(PLAN, FILE, { layers: [STEM, { ...BLOCK, bits: 3 }] })).toBe(
    PLAN.replace('bits: 4', 'bits: 3'),
  );
  expect(editPlan(PLAN, FILE, { layers: [{ ...STEM, match: 'first*' }, BLOCK] })).toBe(
    PLAN.replace('stem*', 'first*'),
  );
  expect(editPlan(PLAN, FILE, { data: 'a.csv' })).toBe(
    PLAN.replace('rtn\n', 'rtn\n      data: a.csv\n'),
  );
});

test('line endings and unindented lists are kept', () => {
  const text = 'weightsmith: 1\r\nsteps:\r\n- quantize:\r\n    model: a\r\n    method: rtn\r\n';
  expect(editPlan(text, FILE, { method: 'wes' })).toBe(text.replace('rtn', 'wes'));
});

test('a comment goes where its rule goes', () => {
  expect(editPlan(PLAN, FILE, { layers: [BLOCK, STEM] })).toMatch(
    /take it\.\n +- \{ match: "block.*\n +# It sees the raw pixels\.\n +- match: stem/,
  );
  const without = editPlan(PLAN, FILE, { layers: [BLOCK] });
  expect(without).toContain('take it');
  expect(without).not.toContain('raw pixels');
});

test('a step that shares a value through an anchor keeps the old one', () => {
  const text = PLAN.replace('rtn\n', 'rtn\n      data: &examples a.csv\n').replace(
    'test.csv',
    '*examples',
  );
  for (const data of ['b.csv', null]) {
    const { steps } = parse(editPlan(text, FILE, { data }));
    expect([steps[0].quantize.data, steps[1].evaluate.data]).toEqual([data ?? undefined, 'a.csv']);
  }
  expect(editPlan(text, FILE, { method: 'wes' })).toContain('*examples');
});

test('text that is no plan is refused by name', () => {
  expect(() => editPlan(`${PLAN}  - [`, FILE, { method: 'wes' })).toThrow(
    /line 18.*not valid YAML/,
  );
  const merge = 'weightsmith: 1\nsteps:\n  - merge: { method: linear, experts: [a, b] }\n';
  expect(() => readPlan(merge, FILE)).toThrow('has no quantize step');
});

test('after any edits the file says what the page assumed, and keeps the rest', () => {
  const bits = fc.integer({ min: 2, max: 8 });
  const match = fc.constantFrom('stem*', 'block*', '*', '1', 'true', 'a: b', '#x', '/c/Conv, [0]');
  const rule = fc.record({ match, bits, keep: fc.boolean() }, { requiredKeys: ['match'] });
  const edit = fc.record(
    {
      method: fc.constantFrom('rtn', 'gptq'),
      data: fc.constantFrom('/data/a b.csv', null),
      parameters: fc.dictionary(fc.constantFrom('bits', 'samples'), fc.option(bits)),
      layers: fc.array(rule, { maxLength: 4 }),
    },
    { requiredKeys: [] },
  );
  fc.assert(
    fc.property(fc.array(edit, { minLength: 1, maxLength: 4 }), (edits) => {
      const text = edits.reduce((before, each) => editPlan(before, FILE, each), PLAN);
      const [first, second] = parse(PLAN).steps;
      expect(parse(text).steps).toEqual([
        { quantize: edits.reduce(editedStep, first.quantize) },
        second,
      ]);
      for (const comment of ['For the phone', 'the June export', 'Always last'])
        expect(text).toContain(comment);
    }),
    { seed: 1, numRuns: 200 },
  );
});

const layersWith = (kept = []) =>
  ['a', 'b'].map((name) => ({ name, settings: kept.includes(name) ? null : { bits: 8 } }));
const change = (rules, values, kept) =>
  withLayersChanged(rules, layersWith(kept), new Set(['a']), values);

test("a layer's own rule is changed in place, unless a later pattern could overrule it", () => {
  const own = { match: 'a', bits: 4 };
  const other = { match: 'b', bits: 2 };
  const pattern = { match: '*', bits: 6 };
  expect(change([own, other], { bits: 3 })).toEqual([{ match: 'a', bits: 3 }, other]);
  expect(change([own, pattern], { bits: 3 })).toEqual([own, pattern, { match: 'a', bits: 3 }]);
  expect(change([own, other], { bits: null })).toEqual([other]);
});

test('only a width takes a kept layer out of float', () => {
  const all = { match: '*', keep: true };
  const width = { bits: 4, keep: null };
  expect(change([{ match: 'a', keep: true }], width, ['a'])).toEqual([{ match: 'a', bits: 4 }]);
  expect(change([all], width, ['a'])).toEqual([all, { match: 'a', bits: 4 }]);
  expect(change([all], { clip: 'mse' }, ['a'])).toEqual([all]);
});
