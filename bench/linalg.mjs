// Times the linear algebra beside NumPy's, on the same matrices, and prints a Markdown table.
// node bench/linalg.mjs [--width 3072] [--threads 2] [--runs 3] [--only TEXT] [--python PATH]
import { execFileSync } from 'node:child_process';
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { parseArgs } from 'node:util';
import { build } from 'esbuild';
import { KERNELS_MODULE, kernelsModuleSource } from '../scripts/kernels.mjs';
import { root } from '../scripts/project.mjs';
import { hardware, median, peerPython, repeated, seconds } from './measure.mjs';

const { values: options } = parseArgs({
  options: {
    width: { type: 'string', default: '3072' },
    threads: { type: 'string', default: '2' },
    runs: { type: 'string', default: '3' },
    only: { type: 'string', default: '' },
    python: { type: 'string' },
  },
});
const [width, threads, runs] = [options.width, options.threads, options.runs].map(Number);
const narrow = Math.floor(width / 4);
const [RANK, SMALL, SMALL_CALLS] = [64, 64, 100];

const MAKE_INPUTS = `
square = np.random.default_rng(0).standard_normal((${width}, ${width}))
spd = square.T @ square / ${width} + 0.01 * np.eye(${width})
inputs = dict(square=square, spd=spd, tall=square[:, :${narrow}], small=spd[:${SMALL}, :${SMALL}])
for name, matrix in inputs.items(): matrix.tofile(f"{folder}/{name}")
`;

/** NumPy has no randomized SVD, so this is ours written with its parts. */
const LOAD_INPUTS = `
load = lambda name, rows: np.fromfile(f"{folder}/{name}").reshape(rows, -1)
square, spd, tall = (load(name, ${width}) for name in ("square", "spd", "tall"))
small, single = load("small", ${SMALL}), square.astype(np.float32)
def randomized(a, rank):
    q = la.qr(a @ np.random.default_rng(0).uniform(-1, 1, (a.shape[1], rank + 10)))[0]
    for _ in range(4): q = la.qr(a @ la.qr(a.T @ q)[0])[0]
    u, s, vt = la.svd(q.T @ a, full_matrices=False)
    return q @ u[:, :rank], s[:rank], vt[:rank]
`;

async function loadEngine() {
  const [kernels, outfile] = ['kernels.mjs', 'engine.cjs'].map((name) =>
    join(root, '.cache', `linalg-${name}`),
  );
  writeFileSync(kernels, await kernelsModuleSource());
  const contents = ['linalg', 'pool'].map((name) => `export * from './src/compute/${name}';`);
  await build({
    stdin: { contents: contents.join('\n'), resolveDir: root },
    alias: { [KERNELS_MODULE]: kernels },
    external: ['onnxruntime-node'],
    bundle: true,
    platform: 'node',
    outfile,
  });
  return createRequire(import.meta.url)(outfile);
}

/** Each is a name, our call, NumPy's, and how many calls make one run. */
function casesOf(linalg, { square, spd, tall, small }) {
  const context = { pool: { ...linalg.inlinePool, size: threads } };
  const call =
    (name, ...args) =>
    () =>
      linalg[name](context, ...args);
  const single = linalg.toFloat32(square);
  const accumulate = async () => {
    const accumulator = new linalg.GramAccumulator(width);
    await accumulator.add(context, single);
    await accumulator.sums(context);
  };
  const [full, thin] = [`${width} x ${width}`, `${width} x ${narrow}`];
  const many = `${SMALL} x ${SMALL}, ${SMALL_CALLS} times`;
  return [
    [`Product, float32, ${full}`, call('multiplyFloat32', single, single), 'single @ single'],
    [`Product, ${full}`, call('multiply', square, spd), 'square @ spd'],
    [`Gram sums of float32 rows, ${full}`, accumulate, '(x := single.astype(float)).T @ x'],
    [`Cholesky, ${full}`, call('cholesky', spd), 'la.cholesky(spd)'],
    [`Solve, ${full}, ${narrow} sides`, call('solveSpd', spd, tall), 'la.solve(spd, tall)'],
    [`Inverse, ${full}`, call('invertSpd', spd), 'la.inv(spd)'],
    [
      `Cholesky of the inverse, ${full}`,
      call('inverseCholeskyUpper', spd),
      'la.cholesky(la.inv(spd))',
    ],
    [`QR, ${thin}`, call('qr', tall), 'la.qr(tall)'],
    [`Eigenpairs, ${full}`, call('symmetricEigen', spd), 'la.eigh(spd)'],
    [
      `Top ${RANK} eigenpairs (NumPy: all), ${full}`,
      call('symmetricEigen', spd, RANK),
      'la.eigh(spd)',
    ],
    [`SVD, ${thin}`, call('svd', tall), 'la.svd(tall, full_matrices=False)'],
    [`SVD, ${full}`, call('svd', square), 'la.svd(square)'],
    [
      `Randomized SVD, rank ${RANK}, ${full}`,
      call('randomizedSvd', square, RANK),
      `randomized(square, ${RANK})`,
    ],
    [`Cholesky, ${many}`, call('cholesky', small), 'la.cholesky(small)', SMALL_CALLS],
    [`Eigenpairs, ${many}`, call('symmetricEigen', small), 'la.eigh(small)', SMALL_CALLS],
    [`SVD, ${many}`, call('svd', small), 'la.svd(small)', SMALL_CALLS],
  ];
}

const linalg = await loadEngine();
const python = options.python ?? peerPython('torch', ['numpy']);
const folder = mkdtempSync(join(tmpdir(), 'weightsmith-linalg-'));

function runPython(source) {
  const prelude = 'import sys, timeit, numpy as np, numpy.linalg as la\nfolder = sys.argv[1]\n';
  const limits = ['OMP', 'OPENBLAS', 'MKL'].map((name) => [`${name}_NUM_THREADS`, options.threads]);
  const env = { ...process.env, ...Object.fromEntries(limits) };
  return execFileSync(python, ['-c', prelude + source, folder], { env, encoding: 'utf8' }).trim();
}

function load(name, rows) {
  const data = new Float64Array(new Uint8Array(readFileSync(join(folder, name))).buffer);
  return [name, linalg.matrixOf(rows, data.length / rows, data)];
}

try {
  const version = runPython(`${MAKE_INPUTS}print(np.__version__)`);
  const large = ['square', 'spd', 'tall'].map((name) => load(name, width));
  const cases = casesOf(linalg, Object.fromEntries([...large, load('small', SMALL)]));
  console.log(`${hardware()}; ${threads} threads, median of ${runs}, float64 unless named.\n`);
  console.log(`| Work | Weightsmith | NumPy ${version} | Ratio |\n|---|--:|--:|--:|`);
  for (const [name, work, peer, calls = 1] of cases) {
    if (!name.includes(options.only)) continue;
    const ours = median(await repeated(runs, () => seconds(() => repeated(calls, work))));
    const timing = `print(timeit.repeat(lambda: ${peer}, number=${calls}, repeat=${runs}))`;
    const theirs = median(JSON.parse(runPython(LOAD_INPUTS + timing)));
    const times = [ours, theirs].map((time) => `${time.toPrecision(3)} s`).join(' | ');
    console.log(`| ${name} | ${times} | ${(ours / theirs).toFixed(1)}× |`);
  }
} finally {
  rmSync(folder, { recursive: true });
}
