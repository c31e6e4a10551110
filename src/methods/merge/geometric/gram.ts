import { clamp, sum } from '../../../compute/numbers';

export function listOf<Item>(length: number, itemAt: (index: number) => Item): Item[] {
  const list: Item[] = [];
  for (let index = 0; index < length; index++) list.push(itemAt(index));
  return list;
}

/** The inner products of some vectors: all that their lengths and angles depend on. */
export class Gram {
  /** `products` is the square matrix, row by row. */
  constructor(
    readonly size: number,
    readonly products: number[],
  ) {}

  /** `product` is only asked for the upper triangle. */
  static of(size: number, product: (first: number, second: number) => number): Gram {
    const products = new Array<number>(size * size);
    for (let first = 0; first < size; first++) {
      for (let second = first; second < size; second++)
        products[first * size + second] = products[second * size + first] = product(first, second);
    }
    return new Gram(size, products);
  }

  /** That of the vectors laid end to end. */
  static joined(parts: Gram[]): Gram {
    return Gram.of(parts[0].size, (i, j) => sum(parts.map((part) => part.at(i, j))));
  }

  at(first: number, second: number): number {
    return this.products[first * this.size + second];
  }

  norm(index: number): number {
    return Math.sqrt(Math.max(0, this.at(index, index)));
  }

  norms(): number[] {
    return listOf(this.size, (index) => this.norm(index));
  }

  /** Null if either vector is zero. */
  cosine(first: number, second: number): number | null {
    const lengths = this.norm(first) * this.norm(second);
    return lengths > 0 ? clamp(this.at(first, second) / lengths, -1, 1) : null;
  }

  /** A figure for each pair of different vectors. */
  mapPairs<Figure>(figure: (first: number, second: number) => Figure): Figure[] {
    const figures: Figure[] = [];
    for (let first = 0; first < this.size; first++)
      for (let second = first + 1; second < this.size; second++)
        figures.push(figure(first, second));
    return figures;
  }

  /** The inner product of each vector with the sum of all, each times its coefficient. */
  times(coefficients: number[]): number[] {
    return listOf(this.size, (row) => {
      let total = 0;
      for (let column = 0; column < this.size; column++)
        total += this.at(row, column) * coefficients[column];
      return total;
    });
  }

  /** The length of the sum of the vectors, each times its coefficient. */
  normOf(coefficients: number[]): number {
    const squared = sum(this.times(coefficients).map((value, at) => value * coefficients[at]));
    return Math.sqrt(Math.max(0, squared));
  }

  /** Whether the vectors are all the same one, as in a tensor that was frozen. */
  isOfOneVector(): boolean {
    return this.products.every((product) => product === this.products[0]);
  }
}
