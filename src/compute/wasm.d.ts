declare module 'weightsmith:kernels' {
  /** The compiled kernels in base 64; see scripts/kernels.mjs. */
  const binary: string;
  export default binary;
}

// Node has WebAssembly, but TypeScript declares it only along with the DOM.
declare namespace WebAssembly {
  const Module: new (binary: Uint8Array) => object;
  const Instance: new (module: object) => { exports: unknown };
}
