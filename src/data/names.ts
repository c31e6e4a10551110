// What the names of data files say.

export const COCO_NAME = /^(instances|annotations|_annotations|.*coco).*\.json$/i;
const OTHER_DATA_NAME = /\.(jsonl|ndjson|csv|tsv|npz)$|idx3-ubyte(\.gz)?$/i;

/** Plain text and other JSON are read too, but most files with such names are not data. */
export function isDataName(name: string): boolean {
  return COCO_NAME.test(name) || OTHER_DATA_NAME.test(name);
}
