import type { MergeMethod } from '../define';
import { ace } from './ace';
import { tsv } from './tsv';

export const MATRIX_METHODS: MergeMethod[] = [ace, tsv];
