// What may stand at a place in a recipe, read from the schemas.
import * as z from 'zod';
import { mergekitSchema } from './mergekit';
import { recipeSchema } from './schema';

export type Dialect = 'ours' | 'mergekit';
export type Path = PropertyKey[];
type Shape = z.core.JSONSchema.JSONSchema;

export const SCHEMAS = { ours: recipeSchema, mergekit: mergekitSchema };

export interface Key {
  name: string;
  help?: string;
  choices: string[];
  /** Its value is a list or a map, which starts on the next line. */
  opens?: 'list' | 'map';
}

const converted = new Map<Dialect, Shape>();

function isShape(shape: unknown): shape is Shape {
  return typeof shape === 'object' && shape !== null && !Array.isArray(shape);
}

function alternatives(shape: Shape): Shape[] {
  return [shape, ...(shape.anyOf ?? []).flatMap(alternatives)];
}

function shapesAt(dialect: Dialect, path: Path): Shape[] {
  const root = converted.get(dialect) ?? z.toJSONSchema(SCHEMAS[dialect], { io: 'input' });
  converted.set(dialect, root);
  const inner = (shape: Shape, key: PropertyKey): unknown =>
    typeof key === 'number'
      ? shape.items
      : shape.properties && Object.hasOwn(shape.properties, key)
        ? shape.properties[String(key)]
        : shape.additionalProperties;
  return path.reduce<Shape[]>(
    (shapes, key) =>
      shapes
        .map((shape) => inner(shape, key))
        .filter(isShape)
        .flatMap(alternatives),
    alternatives(root),
  );
}

function keyOf(name: string, shape: Shape): Key {
  const forms = alternatives(shape);
  const { type, prefixItems } = forms.find((form) => form.type) ?? {};
  return {
    name,
    help: shape.description,
    choices: forms
      .flatMap((form): unknown[] =>
        form.type === 'boolean'
          ? [true, false]
          : (form.enum ?? (form.suggestions as string[] | undefined) ?? [form.const ?? []].flat()),
      )
      .map(String),
    opens: type === 'object' ? 'map' : type === 'array' && !prefixItems ? 'list' : undefined,
  };
}

export function keysAt(dialect: Dialect, path: Path): Key[] {
  const keys = shapesAt(dialect, path).flatMap(({ properties = {} }) =>
    Object.entries(properties).flatMap(([name, shape]) =>
      isShape(shape) ? keyOf(name, shape) : [],
    ),
  );
  const choicesOf = (name: string): string[] =>
    keys.filter((key) => key.name === name).flatMap(({ choices }) => choices);
  return keys
    .filter(({ name }, index) => keys.findIndex((key) => key.name === name) === index)
    .map((key) => ({ ...key, choices: [...new Set(choicesOf(key.name))] }));
}
