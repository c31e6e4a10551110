// SIMD kernels, in AssemblyScript. `../kernels.ts` documents each one.
// Vectors are float32 and padded to a multiple of 16 elements, so loops need no scalar tail.
export * from './adam';
export * from './blocks';
export * from './codec';
export * from './combine';
export * from './elementwise';
export * from './geometry';
export * from './gptq';
export * from './grid';
export * from './linalg';
export * from './lowRank';
export * from './median';
export * from './packing';
export * from './pooling';
export * from './random';
export * from './ranges';
export * from './reduce';
export * from './select';
export * from './softmax';
export * from './sparsify';
export * from './tally';
