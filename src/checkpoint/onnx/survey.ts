// Measures an ONNX file before it is decoded, since two bytes can stand for a large object.
import type { DescField, DescMessage } from '@bufbuild/protobuf';
import { ModelProtoSchema, TensorProtoSchema } from 'onnx-buf';
import { checkLimit, LIMITS } from '../limits';
import { LENGTH_DELIMITED, type ByteRange, type WireReader } from './wire';

const numbered = new Map<DescMessage, Map<number, DescField>>();

function fieldsOf(schema: DescMessage): Map<number, DescField> {
  const fields =
    numbered.get(schema) ?? new Map(schema.fields.map((field) => [field.number, field]));
  numbered.set(schema, fields);
  return fields;
}

/** `payloads` are the fields of a tensor that are never decoded. */
export function surveyModel(path: string, reader: WireReader, payloads: Set<number>): void {
  let [parts, values, bytes] = [0, 0, 0];
  const survey = (schema: DescMessage, message: ByteRange, depth: number): void => {
    checkLimit(path, depth, LIMITS.depth);
    checkLimit(path, ++parts, LIMITS.graphParts);
    const fields = fieldsOf(schema);
    for (const { number, wireType, value } of reader.fields(message)) {
      if (schema === TensorProtoSchema && payloads.has(number)) continue;
      const field = fields.get(number);
      const length = value.end - value.start;
      if (field?.message && wireType === LENGTH_DELIMITED) {
        survey(field.message, value, depth + 1);
        continue;
      }
      // A packed list may have a number in every byte, but for floats.
      const isPacked =
        field?.fieldKind === 'list' &&
        wireType === LENGTH_DELIMITED &&
        /ints|dims|floats/.test(field.name);
      values += isPacked ? length / (field.name === 'floats' ? 4 : 1) : 1;
      checkLimit(path, values, LIMITS.graphValues);
      checkLimit(path, (bytes += length), LIMITS.graphBytes);
    }
  };
  survey(ModelProtoSchema, { start: 0, end: reader.size }, 0);
}
