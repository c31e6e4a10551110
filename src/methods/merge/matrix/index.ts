import type { MergeMethod } from '../define';

export const MATRIX_METHODS: MergeMethod[] = [];
