// The same weight goes by different names in different checkpoints of one model.
import type { Checkpoint, Tensor } from './types';

/** For each tensor of the reference that the other checkpoint has too, the other's tensor. */
export type Counterparts = Map<Tensor, Tensor>;

const DEEPEST_PREFIX = 4;
const MOST_PREFIXES = 12;

const INPUT_EMBEDDING =
  /(^|\.)(word_embeddings?|embed_tokens|tok_embeddings|token_embedding|tokens_embed|embed_in|wte|shared)\.weight$/;
const OUTPUT_EMBEDDING =
  /(^|\.)(lm_head(\.decoder)?|predictions\.decoder|vocab_projector|embed_out|(en|de)coder\.embed_tokens)\.weight$/;

/** Older BERT checkpoints call LayerNorm's weight and bias gamma and beta. */
function withModernNorms(name: string): string {
  return name.replace(/\.gamma$/, '.weight').replace(/\.beta$/, '.bias');
}

/** The leading modules that most names share, and no prefix at all. */
function commonPrefixes(names: Iterable<string>): string[] {
  const counts = new Map<string, number>();
  for (const name of names) {
    let dot = name.indexOf('.');
    for (
      let depth = 0;
      depth < DEEPEST_PREFIX && dot >= 0;
      depth++, dot = name.indexOf('.', dot + 1)
    ) {
      const prefix = name.slice(0, dot + 1);
      // Taking away a layer's number would pair one layer with another.
      if (/(^|\.)\d+\.$/.test(prefix) && depth > 0) break;
      counts.set(prefix, (counts.get(prefix) ?? 0) + 1);
    }
  }
  const commonest = [...counts].sort((a, b) => b[1] - a[1] || a[0].length - b[0].length);
  return ['', ...commonest.slice(0, MOST_PREFIXES).map(([prefix]) => prefix)];
}

function keyed(tensors: Tensor[], nameOf: (tensor: Tensor) => string): Map<string, Tensor> {
  const own = new Set(tensors.map(nameOf));
  const keys = new Map<string, Tensor>();
  for (const tensor of tensors) {
    const modern = withModernNorms(nameOf(tensor));
    const key = own.has(modern) ? nameOf(tensor) : modern;
    keys.set(keys.has(key) ? tensor.name : key, tensor);
  }
  return keys;
}

function matchBy(
  reference: Checkpoint,
  other: Checkpoint,
  nameOf: (tensor: Tensor) => string,
): Counterparts {
  const [ours, theirs] = [keyed(reference.tensors, nameOf), keyed(other.tensors, nameOf)];
  const pairs: Counterparts = new Map();
  const pair = (ourKey: string, theirKey: string): void => {
    const [mine, match] = [ours.get(ourKey), theirs.get(theirKey)];
    if (!mine || !match) return;
    pairs.set(mine, match);
    ours.delete(ourKey);
    theirs.delete(theirKey);
  };
  for (const key of ours.keys()) pair(key, key);
  const sameName = pairs.size;

  let best = { keys: [] as string[], from: '', to: '' };
  const theirPrefixes = commonPrefixes(theirs.keys());
  for (const from of commonPrefixes(ours.keys())) {
    const candidates = [...ours.keys()].filter((key) => key.startsWith(from));
    for (const to of theirPrefixes) {
      const keys = candidates.filter((key) => theirs.has(to + key.slice(from.length)));
      const shorter = from.length + to.length < best.from.length + best.to.length;
      if (keys.length > best.keys.length || (keys.length === best.keys.length && shorter))
        best = { keys, from, to };
    }
  }
  // A model prefix covers most of a model. Without this test, one head would pass for another.
  const oneSided = best.from === '' || best.to === '';
  if (best.keys.length > sameName || (oneSided && best.keys.length === sameName)) {
    for (const key of best.keys) pair(key, best.to + key.slice(best.from.length));
  }
  return pairs;
}

/** Pairs tensors across a missing, added or changed model prefix and LayerNorm's two spellings. */
export function matchTensors(reference: Checkpoint, other: Checkpoint): Counterparts {
  const byName = matchBy(reference, other, (tensor) => tensor.name);
  if (reference.format !== 'onnx' || other.format !== 'onnx') return byName;
  // An exporter's numbers differ from one export to the next; the modules do not.
  const byModule = matchBy(reference, other, (tensor) => tensor.modulePath);
  return byModule.size >= byName.size ? byModule : byName;
}

export function inputEmbedding({ tensors }: Checkpoint): Tensor | undefined {
  const tables = tensors.filter(
    ({ name, shape }) => shape.length === 2 && INPUT_EMBEDDING.test(name),
  );
  // A decoder's is a copy of the shared one, unless it is the only one, as in OPT and Whisper.
  const own = tables.find(({ name }) => !OUTPUT_EMBEDDING.test(name));
  return own ?? (tables.length === 1 ? tables[0] : undefined);
}

export function predictsTokens({ config }: Checkpoint): boolean {
  return /CausalLM|LMHead|MaskedLM|ConditionalGeneration/.test(String(config?.architectures));
}

export function isOutputEmbedding(name: string): boolean {
  return OUTPUT_EMBEDDING.test(name);
}

/** Whether this is a matrix that models commonly tie to their input embedding. */
export function mayBeTied(tensor: Tensor, embedding: Tensor | undefined): embedding is Tensor {
  return (
    OUTPUT_EMBEDDING.test(tensor.name) &&
    embedding !== undefined &&
    tensor !== embedding &&
    sameShape(tensor, embedding)
  );
}

export function sameShape(a: Tensor, b: Tensor): boolean {
  return a.shape.length === b.shape.length && a.shape.every((size, axis) => size === b.shape[axis]);
}
