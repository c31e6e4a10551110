export interface Table {
  columns: string[];
  rows: Row[];
}

export interface Row {
  /** To start a sentence: "Line 3". */
  place: string;
  /** By column. Undefined where the row lacks one. */
  cells: unknown[];
}
