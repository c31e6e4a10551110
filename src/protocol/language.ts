// What the editor shows in the text of a recipe.

/** Offsets into the text; the end is excluded. */
export type TextRange = [start: number, end: number];

export interface RecipeDiagnostic {
  range: TextRange;
  severity: 'error' | 'warning';
  message: string;
  /** Text that would put it right, in place of the range. */
  correction?: string;
}

export interface RecipeReview {
  diagnostics: RecipeDiagnostic[];
  /** What the recipe would do, in a few words, once its models have been checked. */
  summary?: string;
}

/** Both are plain text. */
export interface Explanation {
  detail?: string;
  help?: string;
}

export interface RecipeCompletion extends Explanation {
  label: string;
  kind: 'key' | 'value' | 'model';
  /** Later lines are indented relative to the first. */
  insert: string;
  /** There is more to choose right after it. */
  continues?: boolean;
}

export interface RecipeCompletions {
  range: TextRange;
  items: RecipeCompletion[];
}

export interface RecipeHover extends Explanation {
  range: TextRange;
  title: string;
}

/** Whether a YAML file is evidently a recipe, ours or mergekit's. */
export function looksLikeRecipe(text: string): boolean {
  return (
    /^\uFEFF?["']?(weightsmith|merge_method)["']?[ \t]*:/m.test(text) ||
    (/^(models|slices)[ \t]*:/m.test(text) &&
      /^[ \t-]*(merge[_-]\w*|layer_range|tokenizer_source)[ \t]*:/m.test(text))
  );
}
