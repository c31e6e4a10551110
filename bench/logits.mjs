// Weightsmith's half of logits.py: node bench/logits.mjs FEEDS OUT THREADS MODEL [EXPORT]
// Writes the model's output for the tensors in FEEDS to OUT, and prints its best time.
import { writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { build } from 'esbuild';
import { KERNELS_MODULE, kernelsModuleSource } from '../scripts/kernels.mjs';
import { root } from '../scripts/project.mjs';

const RUNS = 4;
const MODULES = [
  'checkpoint/open',
  'graph/families',
  'graph/bindExport',
  'graph/session',
  'graph/weights',
];

/** The CLI reports metrics and never logits, so this bundles the parts that it is made of. */
async function loadEngine() {
  const [kernels, outfile] = ['kernels.mjs', 'engine.cjs'].map((name) =>
    join(root, '.cache', `logits-${name}`),
  );
  writeFileSync(kernels, await kernelsModuleSource());
  const contents = MODULES.map((name) => `export * from './src/${name}';`).join('\n');
  await build({
    stdin: { contents, resolveDir: root },
    alias: { [KERNELS_MODULE]: kernels },
    external: ['onnxruntime-node'],
    bundle: true,
    platform: 'node',
    outfile,
  });
  return createRequire(import.meta.url)(outfile);
}

const [feedsFile, out, threads, model, exported] = process.argv.slice(2);
const { openCheckpoint, buildNetwork, bindExport, Session, loadWeights, readStoredBytes } =
  await loadEngine();

const feeds = {};
for (const tensor of (await openCheckpoint(feedsFile)).tensors) {
  const [type, Data] =
    tensor.dtype === 'I64' ? ['int64', BigInt64Array] : ['float32', Float32Array];
  feeds[tensor.name] = {
    type,
    shape: tensor.shape,
    data: new Data(readStoredBytes(tensor).buffer),
  };
}

const start = performance.now();
const checkpoint = await openCheckpoint(model);
const graph = exported
  ? bindExport(await openCheckpoint(exported), checkpoint)
  : buildNetwork(checkpoint).graph;
const session = await Session.ofGraph(graph, loadWeights(graph, checkpoint), Number(threads));
const load = (performance.now() - start) / 1000;
await session.use(async () => {
  let [seconds, outputs] = [Infinity];
  for (let run = 0; run < RUNS; run++) {
    const before = performance.now();
    outputs = await session.run(feeds);
    seconds = Math.min(seconds, (performance.now() - before) / 1000);
  }
  writeFileSync(out, outputs[graph.outputs[0].name].data);
  console.log(JSON.stringify({ load, seconds }));
});
