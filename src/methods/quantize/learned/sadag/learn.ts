import { classifierOf, type Teacher } from '../course';
import { madeImages } from '../genie/images';
import { courseOn } from '../genie/learn';
import type { SadagParameters } from './index';
import { refinementOf } from './refine';
import { pickedExamples } from './select';

export const teach: Teacher<SadagParameters> = async (assignment, parameters, context) => {
  const { use } = classifierOf(assignment, 'SADAG');
  if (assignment.examples)
    return courseOn(
      assignment,
      await pickedExamples(assignment, use, parameters, context),
      parameters,
      context,
    );

  const widths = [
    ...assignment.layers.map(({ settings }) => settings.bits),
    assignment.activations?.bits ?? 8,
  ];
  const isExact = Math.min(...widths) === 8;
  const supply = await madeImages(
    assignment,
    parameters,
    context,
    (subject, { generator, ...plan }) =>
      isExact || !generator
        ? undefined
        : refinementOf(subject, { ...plan, generator }, use, parameters, context),
  );
  const caution =
    "At 8 bits the errors are too small to have a direction, so GENIE's images are not refined.";
  return {
    ...courseOn(assignment, supply, parameters, context),
    caution: isExact ? caution : undefined,
  };
};
