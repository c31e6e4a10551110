// What the plan editor reads from a recipe file, and how it changes it.
import type { WireError } from './errors';
import type { ParameterValue } from './methods';
import type { LayerRule, QuantizeStep, Recipe } from './recipe';

export const PLAN_ENDING = '.quantize.yaml';

/** With absolute paths. `step` is the recipe's first quantize step. */
export interface Plan {
  recipe: Recipe;
  step: QuantizeStep;
}

export type PlanState = { plan: Plan } | { error: WireError };

/** One step of undo. What it leaves out stays as it is, and null removes. */
export interface PlanEdit {
  method?: string;
  data?: string | null;
  test_data?: string | null;
  parameters?: Record<string, ParameterValue | null>;
  layers?: LayerRule[];
}

/** The step as it reads once the edit is in the file. Applying an edit twice changes nothing more. */
export function editedStep(step: QuantizeStep, edit: PlanEdit): QuantizeStep {
  const parameters = Object.entries({ ...step.parameters, ...edit.parameters }).filter(
    (entry): entry is [string, ParameterValue] => entry[1] !== null,
  );
  const { model, method, data, test_data: testData, layers } = { ...step, ...edit };
  return {
    model,
    method,
    data: data ?? undefined,
    test_data: testData ?? undefined,
    parameters: parameters.length > 0 ? Object.fromEntries(parameters) : undefined,
    layers: layers?.length ? layers : undefined,
  };
}
