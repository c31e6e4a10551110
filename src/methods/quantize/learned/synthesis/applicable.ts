// Which models images can be made for. It reads only the graph, so every preview may ask.
import type { Model } from '../../../model/types';
import { normsOf, takesImages } from '../../../training/images';

/** As it would follow "since". */
export function whyNoImages({ unfolded: graph }: Model): string | undefined {
  if (!graph || !takesImages(graph))
    return 'its input is not one float32 tensor of images with the channels first';
  return normsOf(graph).length > 0
    ? undefined
    : 'it has no BatchNorm statistics, which an export may have folded away';
}
