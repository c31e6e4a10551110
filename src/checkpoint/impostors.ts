// Files that people take for a checkpoint, and what to tell them.
import { InputError } from '../protocol/errors';
import type { OpenFile } from './files';

export const PICKLE_EXTENSIONS = /\.(bin|pt|pth|ckpt|pkl|pickle)$/i;

export function pickleError(path: string): InputError {
  return new InputError(
    path,
    'This is a PyTorch pickle, which can run code when it is loaded, so Weightsmith does not open it.',
    'Convert it to safetensors in Python: model.save_pretrained(folder), or ' +
      'safetensors.torch.save_file(torch.load(file, weights_only=True), "model.safetensors").',
  );
}

/** Throws if the file is recognisably something else. For files that failed to parse. */
export function rejectImpostor(file: OpenFile): void {
  const fail = (problem: string, advice: string): never => {
    throw new InputError(file.path, problem, advice);
  };
  const head = file.read(0, 512);
  const text = head.toString('latin1');
  if (file.size === 0) fail('The file is empty.', 'Download or save it again.');
  if (text.startsWith('version https://git-lfs')) {
    fail(
      'This is a Git LFS pointer, not the file it points to.',
      'Run "git lfs pull" in its repository.',
    );
  }
  // Escaped, since one such character would have Node keep the whole bundle in two bytes each.
  if (/^(\xef\xbb\xbf)?\s*<(!doctype|html|head|body|\?xml|!--)/i.test(text)) {
    fail(
      'This is an HTML page, not a checkpoint: the download saved a web page.',
      'Download it again from the raw link ("resolve", not "blob"), signed in if the model is gated.',
    );
  }
  if (text.startsWith('PK\x03\x04')) {
    if (/\.pkl|\/(data|version|byteorder)/.test(text) || PICKLE_EXTENSIONS.test(file.path))
      throw pickleError(file.path);
    fail(
      'This is a zip archive, or a PyTorch pickle inside one.',
      'Unpack it, and convert any pickle to safetensors.',
    );
  }
  if (head[0] === 0x80 && head[1] >= 2 && head[1] <= 5 && head[2] !== 0)
    throw pickleError(file.path);
  if (text.startsWith('GGUF'))
    fail('This is a GGUF file.', 'Use the safetensors or ONNX release of the model.');
  if (text.startsWith('\x89HDF'))
    fail('This is an HDF5 (Keras) file.', 'Use the safetensors or ONNX release of the model.');
}
