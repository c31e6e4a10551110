// Gives all the models of a merge one vocabulary, as a recipe's `tokenizer` asks.
import { basename, join, resolve } from 'node:path';
import { isFile, readJsonObject, readText } from '../../../checkpoint/files';
import { CONFIG_FILE } from '../../../checkpoint/open';
import { findInHubCache } from '../../../checkpoint/reference';
import { vocabularyTensors } from '../../../checkpoint/tokens/tensors';
import type { Checkpoint, ModelConfig } from '../../../checkpoint/types';
import { isCount, optionalSettings } from '../../../data/settings';
import { InputError } from '../../../protocol/errors';
import { formatList, plural } from '../../../protocol/format';
import type { TokenizerSettings } from '../../../protocol/recipe';
import type { Chart } from '../../../protocol/charts';
import { openModel } from '../../models';
import { editedJson, GENERATION_CONFIG_FILE, TOKENIZER_FILES } from '../../sideFiles';
import { checkMergeable } from '../align';
import { configEdits, textSetting, type Renumbering } from './config';
import { tokenizerFiles, type Files } from './files';
import type { Member } from './origins';
import {
  placeOf,
  readTokenizer,
  type Tokenizer,
  type TokenizerPlace,
  type TokenTable,
} from './read';
import { describeTokens, originsChart } from './report';
import { tokenRules } from './rules';
import { uniteTokens, type TokenizerInUse } from './tokens';
import { buildViews } from './views';

export interface Matched {
  views: Map<Checkpoint, Checkpoint>;
  configEdits: ModelConfig;
  files: Files;
  source: TokenizerPlace;
  /** Models that give rows without being merged. */
  lenders: Checkpoint[];
  notes: string[];
  warnings: string[];
  charts: Chart[];
}

type Opened = Omit<Member, 'rowOf'>;

function open(model: Checkpoint): Opened {
  checkMergeable(model);
  if (model.format === 'onnx') {
    throw new InputError(
      model.path,
      'An ONNX graph fixes the size of its vocabulary, so its rows cannot be matched by token.',
      'Merge the safetensors models, then export the result.',
    );
  }
  return { model, ...vocabularyTensors(model), tokenizer: readTokenizer(placeOf(model)) };
}

function asMember(opened: Opened, { ids }: TokenTable): Member {
  const rows = [...ids.keys()].map((token) => opened.tokenizer.ids.get(token) ?? -1);
  return { ...opened, rowOf: Int32Array.from(rows, (row) => (row < opened.rows ? row : -1)) };
}

/** A source needs no weights: a folder with a tokenizer will do. */
async function findSource(given: string, first: Checkpoint): Promise<TokenizerPlace> {
  const folder = [resolve(given), findInHubCache(given)].find(
    (found) => found && TOKENIZER_FILES.some((name) => isFile(join(found, name))),
  );
  if (folder === undefined) return placeOf(await openModel(given, first));
  const label = /models--[^\\/]*?--([^\\/]+)/.exec(folder)?.[1] ?? basename(folder);
  return { path: folder, folder, label, config: optionalSettings(folder, CONFIG_FILE) };
}

async function sourcesOf(source: string, opened: Opened[]): Promise<TokenizerInUse[]> {
  if (source === 'union') return opened;
  if (source === 'base') return [opened[0]];
  const place = await findSource(source, opened[0].model);
  const merged = opened.find(({ tokenizer }) => tokenizer.place.folder === place.folder);
  return [merged ?? { tokenizer: readTokenizer(place), rows: Infinity }];
}

function sizeEdits({ config }: Checkpoint, { before, after }: Renumbering): ModelConfig {
  if (!config || before.rows === after.rows) return {};
  const sizes = textSetting(config, 'vocab_size', after.rows);
  // A config that leaves the size to its class's default has to state it from now on.
  return JSON.stringify(config).includes('vocab_size"') && !('vocab_size' in config) ? {} : sizes;
}

/** From the first model that has one, as with the other side files. */
function generationConfig(opened: Opened[], { after, warnings }: Renumbering): Files {
  for (const before of opened) {
    const path = join(before.model.folder, GENERATION_CONFIG_FILE);
    if (!isFile(path)) continue;
    const config = readJsonObject(path);
    const edits = configEdits(GENERATION_CONFIG_FILE, config, { before, after, warnings }, true);
    if (Object.keys(edits).length === 0) break;
    return new Map([[GENERATION_CONFIG_FILE, editedJson(readText(path), edits)]]);
  }
  return new Map();
}

function summary(source: string, { place }: Tokenizer, tokens: number, rows: number): string {
  const whose =
    source === 'union'
      ? `the union of the models', with the rules of ${place.label}`
      : `that of ${place.label}`;
  const padding = rows > tokens ? `, and ${plural(rows - tokens, 'row')} of padding` : '';
  return `The tokenizer is ${whose}: ${plural(tokens, 'token')}${padding}.`;
}

/** The first of `models` gives the output its config. */
export async function matchByToken(
  settings: TokenizerSettings,
  base: Checkpoint | undefined,
  models: Checkpoint[],
): Promise<Matched> {
  const { source: wanted, tokens = {}, pad_to_multiple_of: multiple = 1 } = settings;
  if (!isCount(multiple)) {
    throw new InputError(
      'tokenizer.pad_to_multiple_of',
      `${String(multiple)} is not a whole number above 0.`,
      'Give one such as 64.',
    );
  }
  const opened = models.map(open);
  const sources = await sourcesOf(wanted, opened);
  const source = sources[0].tokenizer;
  const table = uniteTokens(sources, Object.keys(tokens));
  const rows = Math.ceil(table.ids.size / multiple) * multiple;

  const members = opened.map((model) => asMember(model, table));
  const known = new Map(members.map((member) => [member.model, member]));
  const rules = await tokenRules(settings, table, async (path) => {
    const model = await openModel(path, models[0]);
    const member = known.get(model) ?? asMember(open(model), table);
    known.set(model, member);
    return member;
  });
  const built = buildViews({ members, base: base && known.get(base), rules, rows });

  const { notes, warnings } = describeTokens(members, source, table, rules);
  notes.unshift(summary(wanted, source, table.ids.size, rows), ...built.notes);
  const [template] = members;
  const { config = {} } = template.model;
  const change = { before: template, after: { tokenizer: source, table, rows }, warnings };
  const edits = {
    ...sizeEdits(template.model, change),
    ...configEdits(CONFIG_FILE, config, change),
  };
  if (built.untied.length > 0) {
    const tied = formatList(built.untied.map(({ model }) => model.label));
    notes.push(
      `Not every head is tied, so the output's is not. The embedding stands in for it in ${tied}.`,
    );
    Object.assign(edits, textSetting(config, 'tie_word_embeddings', false));
  }
  return {
    views: built.views,
    configEdits: edits,
    files: new Map([...tokenizerFiles(source, table, config), ...generationConfig(opened, change)]),
    source: source.place,
    lenders: [...known.keys()].slice(members.length),
    notes,
    warnings,
    charts: [originsChart(members, built.origins)],
  };
}
