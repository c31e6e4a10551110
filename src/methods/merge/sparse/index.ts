import type { MergeMethod } from '../define';

export const SPARSE_METHODS: MergeMethod[] = [];
