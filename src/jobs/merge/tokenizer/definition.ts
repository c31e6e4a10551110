// The output's tokenizer.json: the source's rules around a new table of tokens.
import { isRecord } from '../../../checkpoint/files';
import type { Settings } from '../../../data/settings';
import { InputError } from '../../../protocol/errors';
import type { Tokenizer, TokenTable } from './read';

const BYTE_LEVEL = { type: 'ByteLevel', add_prefix_space: true, trim_offsets: true };

/** What the tokenizers library insists on, and a definition made from older files lacks. */
const REQUIRED: Record<string, Settings> = {
  ByteLevel: BYTE_LEVEL,
  RobertaProcessing: { trim_offsets: true, add_prefix_space: false },
  WordPiece: { max_input_chars_per_word: 100 },
};

type IdOf = (token: unknown) => number;

/** A step of the pipeline, complete and with the output's ids. */
function renumbered(step: unknown, idOf: IdOf): unknown {
  if (!isRecord(step)) return step ?? null;
  const result: Settings = { type: step.type, ...REQUIRED[String(step.type)], ...step };
  for (const [key, value] of Object.entries(step)) {
    if (!Array.isArray(value)) continue;
    if (key === 'cls' || key === 'sep') result[key] = [value[0], idOf(value[0])];
    else if (step.type === 'Sequence') result[key] = value.map((inner) => renumbered(inner, idOf));
  }
  if (step.type === 'TemplateProcessing') result.special_tokens = templateTokens(step, idOf);
  if ('pad_id' in step) result.pad_id = idOf(step.pad_token);
  return result;
}

function templateTokens({ single, special_tokens: given }: Settings, idOf: IdOf): Settings {
  const named = (Array.isArray(single) ? single : [])
    .filter(isRecord)
    .map(({ SpecialToken: token }) => token)
    .filter(isRecord)
    .map(({ id }) => ({ id, tokens: [id] }));
  const entries: Settings[] = isRecord(given) ? Object.values(given).filter(isRecord) : named;
  return Object.fromEntries(
    entries.map((entry) => [String(entry.id), { ...entry, ids: [entry.tokens].flat().map(idOf) }]),
  );
}

/**
 * The library numbers added tokens from the end of the model's own list, whatever their ids say,
 * so those that come before an ordinary token have to be in that list.
 */
function listedTokens({ ids, pieces }: TokenTable): string[] {
  const tokens = [...ids.keys()];
  return tokens.slice(0, tokens.findLastIndex((token) => pieces.has(token)) + 1);
}

function modelOf({ model, ids: sourceIds }: Tokenizer, table: TokenTable, idOf: IdOf): Settings {
  const tokens = listedTokens(table);
  if (model.type === 'Unigram') {
    const lowest = [...table.pieces.values()].reduce((a, b) => Math.min(a, b));
    const unknown = [...sourceIds].find(([, id]) => id === model.unk_id);
    return {
      ...model,
      unk_id: unknown ? idOf(unknown[0]) : null,
      vocab: tokens.map((token) => [token, table.pieces.get(token) ?? lowest]),
    };
  }
  const vocab = Object.fromEntries(tokens.map((token, id) => [token, id]));
  if (model.type !== 'BPE') return { ...REQUIRED[String(model.type)], ...model, vocab };
  // Every version of the library reads merges as text, but that form has no room for a space.
  const asText = table.merges.every((merge) => !merge.join('').includes(' '));
  return { ...model, vocab, merges: table.merges.map((pair) => (asText ? pair.join(' ') : pair)) };
}

function decoderOf({ definition, model }: Tokenizer): unknown {
  if (definition.decoder || 'version' in definition) return definition.decoder ?? null;
  return model.type === 'WordPiece'
    ? { type: 'WordPiece', prefix: '##', cleanup: true }
    : BYTE_LEVEL;
}

export function definitionOf(source: Tokenizer, table: TokenTable): Settings {
  const { definition, place } = source;
  const idOf: IdOf = (token) => {
    const id = table.ids.get(String(token));
    if (id !== undefined) return id;
    throw new InputError(
      place.path,
      `Its tokenizer puts ${JSON.stringify(token)} into texts, but the model has no row for it.`,
      'Check that the tokenizer belongs to this model.',
    );
  };
  const { padding } = definition;
  return {
    version: '1.0',
    truncation: null,
    ...definition,
    padding:
      isRecord(padding) && table.ids.has(String(padding.pad_token))
        ? renumbered(padding, idOf)
        : null,
    added_tokens: [...table.added]
      .map(([content, flags]) => ({ id: idOf(content), content, ...flags }))
      .sort((a, b) => a.id - b.id),
    pre_tokenizer: renumbered(definition.pre_tokenizer, idOf),
    post_processor: renumbered(definition.post_processor, idOf),
    decoder: decoderOf(source),
    model: modelOf(source, table, idOf),
  };
}
