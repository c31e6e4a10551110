// Each model as it would be with the output's vocabulary.
import { haveSameBytes } from '../../../checkpoint/copy';
import { sameShape } from '../../../checkpoint/names';
import { withReader } from '../../../checkpoint/reader';
import { runsOf, type GatheredRows } from '../../../checkpoint/tokens/rows';
import { EMBEDDING_ROLE, type VocabularyTensor } from '../../../checkpoint/tokens/tensors';
import type { Checkpoint, Tensor, TensorSource } from '../../../checkpoint/types';
import { byteLength, elementCount } from '../../../compute/dtypes';
import { allocateVector, CHUNK, floatsAt } from '../../../compute/memory';
import { split, whole } from '../../../compute/spans';
import { InputError } from '../../../protocol/errors';
import { formatShape } from '../../../protocol/format';
import { rowOrigins, type Member, type RowOrigins, type TokenRule } from './origins';

export interface ViewPlan {
  members: Member[];
  base?: Member;
  rules: Map<number, TokenRule>;
  /** The tokens, and the padding after them. */
  rows: number;
}

export interface Views {
  views: Map<Checkpoint, Checkpoint>;
  /** Of each member's embedding. */
  origins: RowOrigins[];
  /** Models whose embedding was their head, and that have one of their own in the view. */
  untied: Member[];
  notes: string[];
}

/** The mean of the first `tokens` rows, for each place in a row. */
function meanRow(
  source: TensorSource,
  { rows, width }: GatheredRows,
  tokens: number,
): Float32Array {
  const totals = new Float64Array(source.count / rows);
  withReader((reader) => {
    const vector = allocateVector();
    let [slab, row, column] = [0, 0, 0];
    for (const chunk of split(whole(source.count), CHUNK)) {
      const values = floatsAt(reader.read(source, chunk, vector), chunk.count);
      for (let at = 0; at < values.length; at++) {
        totals[slab + column] += values[at];
        if (++column < width) continue;
        column = 0;
        if (++row === rows) [slab, row] = [slab + width, 0];
      }
    }
  });
  return Float32Array.from(totals, (total) => total / tokens);
}

/** Holds on to no tokenizer, and finds the padding only once it is read. */
function lazySource(
  { name, dtype, shape, count }: Tensor,
  axis: number,
  path: string,
  parts: { theirs: Tensor; rows: number; runs: Int32Array }[],
  tokens: number,
): () => TensorSource {
  let padding: GatheredRows['padding'];
  return () => {
    const derived: GatheredRows = {
      kind: 'gathered',
      rows: shape[axis],
      width: elementCount(shape.slice(axis + 1)),
      donors: parts.map(({ theirs, ...part }) => ({ ...part, source: theirs.source() })),
    };
    const storage = { bytes: new Uint8Array() };
    const plain = { tensor: name, path, dtype, count, storage, derived };
    if (derived.rows > tokens)
      padding ??= { from: tokens, values: meanRow(plain, derived, tokens) };
    return { ...plain, derived: { ...derived, padding } };
  };
}

function gathered(
  member: Member,
  { donors }: RowOrigins,
  rows: number,
  tensorOf: (member: Member) => VocabularyTensor,
): Tensor {
  const { tensor, axis } = tensorOf(member);
  const shape = tensor.shape.with(axis, rows);
  const parts = [...donors].map(([donor, donorRows]) => {
    const theirs = tensorOf(donor).tensor;
    if (theirs.shape.with(tensorOf(donor).axis, rows).join() !== shape.join()) {
      throw new InputError(
        donor.model.path,
        `"${theirs.name}" is ${formatShape(theirs.shape)}, so its rows do not fit into "${tensor.name}" of ${member.model.label}, which is ${formatShape(tensor.shape)}.`,
        'Use models of one width.',
      );
    }
    return { theirs, rows: donor.rows, runs: runsOf(donorRows) };
  });
  const isAsStored = parts.length === 1 && parts[0].theirs === tensor && member.rows === rows;
  if (isAsStored && parts[0].runs.length === 3 && parts[0].runs[2] === rows) return tensor;

  const count = elementCount(shape);
  const view = { ...tensor, shape, count, bytes: byteLength(tensor.dtype, count) };
  return { ...view, source: lazySource(view, axis, member.model.path, parts, member.rowOf.length) };
}

/** The tensor that plays a role in a model: its own, or the embedding that its head is tied to. */
function playing(member: Member, role: string, isMatrix: boolean): VocabularyTensor | undefined {
  const { byRole, embedding, model } = member;
  const own = byRole.get(role);
  const isTied = own
    ? own.tensor === embedding ||
      (sameShape(own.tensor, embedding) && haveSameBytes(own.tensor, embedding))
    : isMatrix && model.config?.tie_word_embeddings !== false;
  return isTied ? byRole.get(EMBEDDING_ROLE) : own;
}

export function buildViews({ members, base, rules, rows }: ViewPlan): Views {
  const everyone = new Set([
    ...members,
    ...[...rules.values()].flatMap(({ from }) => from?.donor ?? []),
  ]);
  const origins = members.map((member) => rowOrigins(member, members, base, rules));
  const replaced = members.map(({ model }) => new Map(model.byName));
  const [untied, notes] = [new Set<Member>(), [] as string[]];
  const embeddings = members.map((member, index) =>
    gathered(member, origins[index], rows, ({ embedding }) => ({ tensor: embedding, axis: 0 })),
  );

  const roles = new Map(members.flatMap(({ byRole }) => [...byRole]).reverse());
  for (const [role, { tensor: example, axis }] of roles) {
    const isMatrix = members.some(({ embedding }) => axis === 0 && sameShape(example, embedding));
    const players = new Map(
      [...everyone].map((member) => [member, playing(member, role, isMatrix)]),
    );
    const isTied = (member: Member): boolean => players.get(member)?.tensor === member.embedding;
    const peers = members.filter((member) => players.get(member));
    const usable = new Map([...rules].filter(([, { from }]) => !from || players.get(from.donor)));
    if (usable.size < rules.size)
      notes.push(`The source of a token has no ${role}, so there its row follows the usual rules.`);
    // Where every model is tied, the head stays a copy of the embedding.
    const allTied = peers.every(isTied);

    members.forEach((member, index) => {
      const own = member.byRole.get(role)?.tensor;
      if (!players.get(member) || (allTied && !own)) return;
      const view = allTied
        ? embeddings[index]
        : gathered(
            member,
            rowOrigins(member, peers, base, usable),
            rows,
            (donor) => players.get(donor) ?? { tensor: example, axis },
          );
      const { name, modulePath } = own ?? example;
      const isUnchanged = view === own || (own && view === member.embedding);
      if (!isUnchanged) replaced[index].set(name, { ...view, name, modulePath });
      if (!allTied && isTied(member)) untied.add(member);
    });
  }

  const views = new Map<Checkpoint, Checkpoint>();
  members.forEach(({ model }, index) => {
    const byName = replaced[index];
    const tensors = [...byName.values()];
    if (tensors.some((tensor) => tensor !== model.byName.get(tensor.name)))
      views.set(model, { ...model, tensors, byName });
  });
  return { views, origins, untied: [...untied], notes };
}
