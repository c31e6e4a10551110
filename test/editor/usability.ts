// What any panel owes to someone with a narrow pane, a screen reader or no mouse.
import { eventually } from './workbench';

/** With the side bar open, it leaves the panel about 450 pixels. */
const NARROW_WINDOW = 760;

/** Runs in the page. Wide content may scroll in a box of its own, but nothing may be cut off. */
function cutOff(body) {
  const scrolls = (element) =>
    element !== body &&
    (element.scrollWidth > element.clientWidth &&
    getComputedStyle(element).overflowX !== 'visible' &&
    !element.matches('main, aside, .page, .split')
      ? true
      : scrolls(element.parentElement));
  return [...body.querySelectorAll('*')]
    .filter((each) => each.getBoundingClientRect().right > innerWidth + 1)
    .filter((each) => each.checkVisibility() && !scrolls(each.parentElement))
    .map((each) => `${each.localName}.${each.className}`);
}

const UNNAMED =
  /^\s*- (button|checkbox|combobox|img|link|listbox|slider|tab|textbox|tree)( \[.*)?(:.*)?$/gm;

export async function expectUsable(editor, name) {
  const { page, panel } = editor;
  const body = panel.locator('body');
  // A checkbox's tick is a picture inside it.
  const outline = async () =>
    (await body.ariaSnapshot()).replace(/(- checkbox .*)\n\s*- img/g, '$1');
  // The toolkit names a new control one frame after it appears.
  await eventually(async () => (await outline()).match(UNNAMED), `unnamed in ${name}`).toBeNull();
  const wide = page.viewportSize();
  await page.setViewportSize({ ...wide, width: NARROW_WINDOW });
  try {
    await eventually(() => body.evaluate(() => innerWidth)).toBeLessThan(NARROW_WINDOW);
    await editor.photograph(`${name}-narrow`, ['high-contrast']);
    // Charts take a moment to follow the new width.
    await eventually(() => body.evaluate(cutOff), `cut off in ${name}`).toEqual([]);
  } finally {
    await page.setViewportSize(wide);
  }
}

/** Presses Tab until the control has the focus. */
export async function tabTo({ page }, control) {
  await eventually(() => control.isEnabled()).toBe(true);
  for (let left = 80; !(await control.evaluate((each) => each.matches(':focus'))); left--) {
    if (left === 0) throw new Error(`Tab does not reach ${control}.`);
    await page.keyboard.press('Tab');
  }
}

export async function pressByKeyboard(editor, name) {
  await tabTo(editor, editor.panel.getByRole('button', { name, exact: true }));
  await editor.page.keyboard.press('Enter');
}

export async function typeByKeyboard(editor, label, text) {
  await tabTo(editor, editor.panel.getByRole('textbox', { name: label, exact: true }));
  // The editor relays Ctrl+A to a panel with a delay, so it could select what is typed after it.
  for (const key of ['End', 'Shift+Home']) await editor.page.keyboard.press(key);
  await editor.page.keyboard.type(`${text}\n`);
}

/** Types into the list that the editor has opened, and takes its first row. */
export async function pickByKeyboard({ page }, text) {
  const input = page.locator('.quick-input-box input:focus');
  const row = page.locator('.quick-input-list .monaco-list-row.focused').filter({ hasText: text });
  // A list that has just opened can lose the focus to a panel, and then comes back empty.
  await eventually(async () => {
    if (/^>?$/.test(await input.inputValue())) await page.keyboard.type(text);
    return (await input.inputValue()).endsWith(text) && row.isVisible();
  }).toBe(true);
  await page.keyboard.press('Enter');
}
