declare module 'weightsmith:jpeg' {
  /** The JPEG decoder's WebAssembly in base 64; see scripts/binaries.mjs. */
  const binary: string;
  export default binary;
}
