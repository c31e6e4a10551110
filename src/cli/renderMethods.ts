// Help on the methods, from their declarations.
import { describeDomain } from '../methods/parameters';
import type { MethodCatalog, MethodInfo, ParameterSpec } from '../protocol/methods';
import { withAuto } from '../protocol/methods';
import type { ReworkKind } from '../protocol/recipe';
import { paragraphs, table } from './terminal';

export function parameterTable(specs: ParameterSpec[]): string {
  const describe = (spec: ParameterSpec): string =>
    `${spec.help} Takes ${describeDomain(spec)}${spec.perExpert ? ', or one per expert' : ''}.`;
  return table(
    specs.map((spec) => [
      `  ${spec.name}${spec.default === undefined ? '' : `=${spec.default}`}`,
      describe(spec),
    ]),
    'll',
  );
}

function methodCards(methods: MethodInfo[]): string[] {
  return methods.map(({ id, kind, purpose, needs, advanced, parameters }) => {
    const needed = [
      needs.base && 'a base',
      needs.fisher && 'Fisher values',
      needs.data && (needs.labels ? 'labelled data' : 'data'),
    ]
      .filter(Boolean)
      .join(' and ');
    return `${id} (${kind}${advanced ? ', advanced' : ''}${needed && `; needs ${needed}`})\n  ${purpose}\n${parameterTable(parameters)}`.trimEnd();
  });
}

export function renderMergeMethods({
  automatic,
  methods,
  mergeOptions,
  dataOptions,
}: MethodCatalog): string {
  return paragraphs(
    ...methodCards(withAuto(automatic, methods)),
    `Every merge\n${parameterTable(mergeOptions)}`,
    `With data\n${parameterTable(dataOptions)}`,
  );
}

export function renderQuantizeMethods({
  automatic,
  quantizeMethods,
  layerOptions,
  quantizeOptions,
}: MethodCatalog): string {
  return paragraphs(
    ...methodCards(withAuto(automatic, quantizeMethods)),
    `Every layer, or with --layer some layers\n${parameterTable(layerOptions)}`,
    `Every quantization\n${parameterTable(quantizeOptions)}`,
  );
}

export function renderReworkMethods(
  { automatic, reworkMethods, reworkOptions }: MethodCatalog,
  kinds: readonly ReworkKind[],
): string {
  return paragraphs(
    ...methodCards(
      [...automatic, ...reworkMethods].filter((method) =>
        kinds.some((kind) => kind === method.kind),
      ),
    ),
    `Every method to ${kinds.join(', ')}\n${parameterTable(reworkOptions)}`,
  );
}
