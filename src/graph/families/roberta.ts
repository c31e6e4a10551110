import { classify, classifyIfAble, type Family } from '../blocks/heads';
import { otherThan, textInputs } from '../blocks/text';
import { bertBody, pool } from './bert';

export const roberta: Family = (root, settings) => {
  const { builder } = root;
  const text = textInputs(builder);
  // Positions count on from the padding token's id, and padding stays at that id.
  const padId = settings.number('pad_token_id', 1);
  const real = otherThan(builder, text, padId);
  const counted = builder.op('Mul', [builder.op('CumSum', [real, builder.int(1)]), real]);
  const positions = builder.op('Add', [counted, builder.int(padId)]);
  // Its tokenizer gives both texts of a pair the type 0.
  const types = builder.op('Mul', [text.ids, builder.int(0)]);
  const { body, hidden, width } = bertBody(root, settings, { ...text, positions }, types, 50_265);
  const head = body.beside('classifier.out_proj');
  if (head)
    return classify(head, settings, pool(body.head('classifier.dense'), hidden, width), width);
  return classifyIfAble(body, 'classifier', settings, hidden, width, 'token_classification');
};
