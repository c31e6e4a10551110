import { defineTaskVectorMerge } from './sparse/pipeline';

export const taskArithmetic = defineTaskVectorMerge({
  id: 'task_arithmetic',
  title: 'Task arithmetic',
  purpose: "Adds the experts' changes to the base.",
  citation: 'Ilharco et al., "Editing Models with Task Arithmetic", 2023',
  elect: false,
  defaults: { normalize: false },
});
