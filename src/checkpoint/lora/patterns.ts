// What an adapter's config says of each module. Its patterns are Python's regular expressions.
import { withinTime } from '../../compute/patience';
import { InputError } from '../../protocol/errors';
import type { AdapterConfig, ModuleChoice } from './config';

export interface ModuleSettings {
  targeted: boolean;
  rank: number;
  scale: number;
}

const PATIENCE_MS = { least: 500, perMatch: 0.01, most: 30_000 };
const PLAIN_PATTERNS = 'Replace the pattern by plain module names.';

export function endsWithModule(name: string, end: string): boolean {
  return name === end || name.endsWith(`.${end}`);
}

function inOurDialect(pattern: string): string {
  const escapes: Record<string, string> = { '\\A': '^', '\\Z': '$', '(?P<': '(?<', '{,': '{0,' };
  return pattern
    .replace(/\(\?P=(\w+)\)/g, '\\k<$1>')
    .replace(/\\.|\(\?P<|\{,/g, (token) => escapes[token] ?? token);
}

function matchModules(config: AdapterConfig, modules: string[]): ModuleSettings[] {
  const compile = (before: string, pattern: string, after: string): RegExp => {
    try {
      return new RegExp(`^${before}(?:${inOurDialect(pattern)})${after}`);
    } catch {
      const problem = `The pattern ${JSON.stringify(pattern)} is not a regular expression that Weightsmith can read.`;
      throw new InputError(config.path, problem, PLAIN_PATTERNS);
    }
  };
  const chooser = (choice: ModuleChoice): ((module: string) => boolean) => {
    if (typeof choice !== 'string')
      return (module) => choice.some((end) => endsWithModule(module, end));
    const expression = compile('', choice, '$');
    return (module) => expression.test(module);
  };
  const lookUp = (entries: [string, number][], usual: number): ((module: string) => number) => {
    const expressions = entries.map(([pattern]) => compile('(?:.*\\.)?', pattern, '$'));
    return (module) =>
      entries[expressions.findIndex((expression) => expression.test(module))]?.[1] ?? usual;
  };

  const { targets, excluded = [], layers, layersPatterns } = config;
  const isExcluded = chooser(excluded);
  const isTarget = !targets || targets === 'all-linear' ? (): boolean => true : chooser(targets);
  const numberings = (layersPatterns.length > 0 ? layersPatterns : ['[^.]*']).map((pattern) =>
    compile(layersPatterns.length > 0 ? '(?:|.*?\\.)' : '.*?\\.', pattern, '\\.(?<layer>\\d+)\\.'),
  );
  const isInChosenLayer = (module: string): boolean => {
    if (layers.length === 0 || !Array.isArray(targets) || targets.includes(module)) return true;
    const found = numberings.map((numbering) => numbering.exec(module)).find(Boolean);
    return layers.includes(Number(found?.groups?.layer));
  };
  const rankOf = lookUp(config.rankPattern, config.rank);
  const alphaOf = lookUp(config.alphaPattern, config.alpha);
  return modules.map((module) => {
    const rank = rankOf(module);
    return {
      targeted: isTarget(module) && !isExcluded(module) && isInChosenLayer(module),
      rank,
      scale: alphaOf(module) / (config.rsLora ? Math.sqrt(rank) : rank),
    };
  });
}

export function settingsOf(config: AdapterConfig, modules: string[]): ModuleSettings[] {
  const { least, perMatch, most } = PATIENCE_MS;
  const patterns = 1 + config.rankPattern.length + config.alphaPattern.length;
  const timeout = Math.min(most, least + perMatch * patterns * modules.length);
  return withinTime(
    timeout,
    () => matchModules(config, modules),
    () => new InputError(config.path, 'Its patterns take too long to match.', PLAIN_PATTERNS),
  );
}
