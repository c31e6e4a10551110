// The student's loss on a lesson, at any weights.
import type { Feeds, Graph, Weights } from '../../../graph/types';
import { average } from '../../../train/losses';
import { applyMask } from '../../../train/optimisers';
import type { Slope } from '../../../train/slopes';
import type { Arena } from '../dataFree/arena';
import { keepingOutputs, type Lesson } from '../dataFree/pupil';
import { withKinksHeld } from './kinks';

type Pass = (lesson: Lesson, weights: Weights, sides?: Feeds) => Promise<Slope>;

/** `frozen` takes the outputs of `recording`. Unless kinks are held, all three are the plain pass. */
export async function openPasses(
  { pupil, sessions }: Pick<Arena, 'pupil' | 'sessions'>,
  holdsKinks: boolean,
): Promise<Record<'plain' | 'recording' | 'frozen', Pass>> {
  const { path, masks } = pupil.student;
  const { builder, logits, targets } = pupil.classroom();
  const loss = average(builder, builder.op('Abs', [builder.op('Sub', [logits, targets])]));
  async function open(graph: Graph): Promise<Pass> {
    const objective = keepingOutputs(graph, loss);
    const slopes = await sessions.slopes({ path, graph, objective, sources: pupil.trainable });
    return async (lesson, weights, sides) => {
      const slope = await slopes.at({ ...sides, ...pupil.feedsOf(lesson) }, weights);
      // A trial step must not bring pruned weights back either.
      for (const [name, gradient] of slope.gradients) {
        const mask = masks.get(name);
        if (mask) applyMask(gradient, mask);
      }
      return slope;
    };
  }
  const plain = await open(builder.graph);
  if (!holdsKinks) return { plain, recording: plain, frozen: plain };
  const { recording, frozen } = withKinksHeld(builder.graph);
  return { plain, recording: await open(recording), frozen: await open(frozen) };
}
