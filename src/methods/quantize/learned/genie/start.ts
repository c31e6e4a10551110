// The model with nearest rounding, which is where learning starts and what it has to beat.
import type { Batch } from '../../../../data/types';
import type { Value } from '../../../../graph/types';
import { floatsOf } from '../../../../graph/weights';
import { sourceIn } from '../../../model/layers';
import type { Draft } from '../../model/draft';
import { rangeOf } from '../../model/observer';
import type { ActivationGrid } from '../../model/types';
import type { Assignment } from '../course';
import { settle } from '../grids';
import { passOver, widthsOf } from '../observing';
import { codesFor, inputSites, thinnedValues, type SiteGrids, type Sites } from '../sites';
import { searchStep } from './search';
import { SoftLayer } from './softLayer';

function startOfActivation(values: Float32Array, bits: number): ActivationGrid {
  const [least, most] = rangeOf(values);
  const { low, high } = codesFor(bits, least < 0);
  const widest = { scale: Math.max(most, -least) / high, zero: -low };
  return { scale: searchStep(thinnedValues(values), high - low, widest).scale, low, high };
}

export class Nearest {
  readonly layers: Map<Value, SoftLayer>;
  readonly sites: Sites;
  readonly grids: SiteGrids = new Map();

  constructor(private readonly assignment: Assignment) {
    const { model, layers, activations } = assignment;
    this.layers = new Map(
      layers.map((layer) => [
        layer.name,
        new SoftLayer(layer, floatsOf(sourceIn(model, layer.name))),
      ]),
    );
    this.sites = inputSites(activations ? layers : []);
  }

  /** Sets the activations' steps on this batch. */
  async putInto(draft: Draft, batch: Batch): Promise<void> {
    const widthOf = widthsOf(this.assignment);
    const pass = passOver(draft, 'float', [batch], [...this.sites.keys()]);
    await pass((value, data) => this.grids.set(value, startOfActivation(data, widthOf(value))));
    const layers = [...this.layers].map(
      ([name, soft]) => [name, soft.harden(soft.start())] as const,
    );
    settle(draft, this.sites, { layers: new Map(layers), activations: this.grids });
  }
}
