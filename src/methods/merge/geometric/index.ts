import type { MergeMethod } from '../define';

export const GEOMETRIC_METHODS: MergeMethod[] = [];
