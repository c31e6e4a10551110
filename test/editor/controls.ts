// Short ways to work a form in the panel that is in front.
import { eventually, fact } from './workbench';

/** `editorOf` gives the workbench, which opens only once the tests start. */
export function controlsOf(editorOf) {
  const panel = () => editorOf().panel;
  return {
    press: (name) => panel().getByRole('button', { name, exact: true }).click(),
    factOf: (label) => eventually(() => fact(panel(), label).textContent()),
    card: (title) =>
      panel()
        .locator('.card')
        .filter({ has: panel().getByRole('heading', { name: title, exact: true }) }),

    async type(label, text) {
      const field = panel().locator(`vscode-text-field[aria-label="${label}"] input`);
      await field.fill(text);
      await field.press('Enter');
    },

    async choose(label, text) {
      const dropdown = panel().getByRole('combobox', { name: label, exact: true });
      await dropdown.click();
      await dropdown.getByRole('option', { name: text }).click();
    },

    async start(command, model) {
      await editorOf().closeEditors();
      await editorOf().command(`Weightsmith: ${command}`);
      await editorOf().pick(model);
    },
  };
}
