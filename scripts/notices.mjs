// The text of THIRD_PARTY_NOTICES.md, which every package carries.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { root } from './project.mjs';

/** Compiled into a bundle by other ways than an import. */
const ALSO_BUNDLED = ['assemblyscript'];
const NOTICE_FILE = /^(licen[cs]e|notice|copying)/i;
const MORE_FILES = { '@jsquash/jpeg': ['codec/LICENSE.codec.md'] };

const INTRODUCTION = `# Third-party notices

Weightsmith's packages contain the works below, each under its own licence.

The native libraries in \`dist/onnxruntime\` are Microsoft's builds of [ONNX Runtime](https://github.com/microsoft/onnxruntime), under the MIT licence. Its \`ThirdPartyNotices.txt\` covers their components, among them DirectML and the DirectX compiler on Windows. The JPEG decoder is based in part on the work of the Independent JPEG Group. The sample's images and labels are from [Fashion-MNIST](https://github.com/zalandoresearch/fashion-mnist), copyright 2017 Zalando SE, under the MIT licence.`;

function textsOf(name) {
  const folder = join(root, 'node_modules', name);
  return [
    ...readdirSync(folder)
      .filter((file) => NOTICE_FILE.test(file))
      .sort(),
    ...(MORE_FILES[name] ?? []),
  ]
    .filter((file) => existsSync(join(folder, file)))
    .map((file) =>
      readFileSync(join(folder, file), 'utf8')
        .replace(/[ \t\r]+$/gm, '')
        .trim(),
    );
}

export function noticesFor(bundled) {
  const names = [...bundled, ...ALSO_BUNDLED].sort();
  const packages = names.map((name) => {
    const { license, author } = JSON.parse(
      readFileSync(join(root, 'node_modules', name, 'package.json'), 'utf8'),
    );
    return { name, license, author: author?.name ?? author ?? '', texts: textsOf(name) };
  });
  const rows = packages.map(
    ({ name, license, author, texts }) =>
      `| ${name} | ${author} | ${license} | ${texts.length > 0 ? 'Below' : 'The standard one; the package has none'} |`,
  );
  // Several packages share one text.
  const users = new Map();
  for (const { name, texts } of packages)
    for (const text of texts) users.set(text, [...(users.get(text) ?? []), name]);
  return [
    INTRODUCTION,
    ['| Package | Author | Licence | Text |', '| --- | --- | --- | --- |', ...rows].join('\n'),
    ...[...users].map(
      ([text, owners]) => `## ${owners.join(', ')}\n\n\`\`\`\`text\n${text}\n\`\`\`\``,
    ),
  ].join('\n\n');
}
