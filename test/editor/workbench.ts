// A real VS Code, with the packaged extension installed, driven through a browser.
import { execFileSync, spawn } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { chromium } from 'playwright-core';
import { expect } from 'vitest';
import { installEditor } from '../../scripts/editor.mjs';
import { findBrowser, root, vsixPath } from '../../scripts/project.mjs';
import { scratch } from '../support/scratch';

export const THEMES = {
  dark: 'Dark Modern',
  light: 'Light Modern',
  'high-contrast': 'Dark High Contrast',
};

const SETTINGS = {
  'workbench.colorTheme': 'Default Dark Modern',
  'workbench.startupEditor': 'none',
  'workbench.tips.enabled': false,
  'workbench.layoutControl.enabled': false,
  'workbench.reduceMotion': 'on',
  'breadcrumbs.enabled': false,
  'chat.commandCenter.enabled': false,
  // As on the desktop; in a browser it is on.
  'files.autoSave': 'off',
  'git.enabled': false,
  'telemetry.telemetryLevel': 'off',
};

const BROWSER_FLAGS = [
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--disable-quic',
  '--no-first-run',
  '--disable-gpu',
  // The service worker answers for the webviews' made-up hosts; nothing else may leave the machine.
  // Playwright's routing would do as well, but it turns off the browser's caches.
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
  '--no-proxy-server',
];
const SERVER_FLAGS = [
  '--auth',
  'none',
  '--bind-addr',
  '127.0.0.1:0',
  '--disable-telemetry',
  '--disable-update-check',
  '--disable-workspace-trust',
];

/** Set SCREENSHOTS to a folder to keep the pictures, as `npm run screenshots` does. */
const screenshots = process.env.SCREENSHOTS;

/** The files of one process take turns, so they share one installation. */
let extensions;
let isInstalled = false;

function startServer(home) {
  extensions ??= scratch();
  const folders = [
    '--user-data-dir',
    join(home, 'user'),
    '--extensions-dir',
    extensions,
    '--config',
    join(home, 'config.yaml'),
  ];
  const env = {
    ...process.env,
    EXTENSIONS_GALLERY: '{}',
    XDG_DATA_HOME: home,
    XDG_CONFIG_HOME: home,
    WEIGHTSMITH_CACHE: join(home, 'cache'),
  };
  // In an editor's own terminal, this would send the command to that editor.
  delete env.VSCODE_IPC_HOOK_CLI;
  const entry = installEditor();
  if (!isInstalled)
    execFileSync(process.execPath, [entry, ...folders, '--install-extension', vsixPath], {
      env,
      stdio: 'pipe',
    });
  isInstalled = true;
  const server = spawn(process.execPath, [entry, ...folders, ...SERVER_FLAGS], {
    env,
    detached: true,
  });
  const url = new Promise((resolve, reject) => {
    let log = '';
    const read = (text) => {
      log += text;
      const [address] = /http:\/\/127\.0\.0\.1:\d+/.exec(log) ?? [];
      if (address) resolve(address);
    };
    server.stdout.on('data', read);
    server.stderr.on('data', read);
    server.on('exit', () => reject(new Error(`The editor did not start:\n${log}`)));
  });
  return { server, url };
}

/** Opens a window on a copy of the sample. `prepare` may add files to that folder first. */
export async function openWorkbench(prepare = (workspace) => void workspace) {
  const home = mkdtempSync(join(tmpdir(), 'weightsmith-'));
  const workspace = join(home, 'sample');
  cpSync(join(root, 'media', 'sample'), workspace, { recursive: true });
  await prepare(workspace);
  mkdirSync(join(home, 'user', 'User'), { recursive: true });
  writeFileSync(join(home, 'user', 'User', 'settings.json'), JSON.stringify(SETTINGS));

  const { server, url } = startServer(home);
  const browser = await chromium.launch({ executablePath: findBrowser(), args: BROWSER_FLAGS });
  const context = await browser.newContext({
    viewport: { width: 1440, height: Number(process.env.SCREENSHOT_HEIGHT ?? 940) },
    // Over loopback, compressing the editor's scripts only costs time.
    extraHTTPHeaders: { 'Accept-Encoding': 'identity' },
  });
  const page = await context.newPage();
  page.setDefaultTimeout(30_000);
  const pageErrors = [];
  page.on(
    'pageerror',
    (error) => error.stack?.includes('webview.js') && pageErrors.push(error.stack),
  );
  page.on(
    'console',
    (message) =>
      /Content Security Policy/.test(message.text()) &&
      /webview/.test(message.location().url) &&
      pageErrors.push(message.text()),
  );
  await page.goto(`${await url}/?folder=${encodeURIComponent(workspace)}`);
  // Our icon appears once the extension's contributions are registered.
  await page
    .locator('.activitybar [aria-label="Weightsmith"]')
    .first()
    .waitFor({ timeout: 120_000 });

  const workbench = {
    page,
    workspace,
    extensions,

    /** The page inside the editor that is in front. */
    get panel() {
      return page
        .locator('iframe.webview')
        .filter({ visible: true })
        .last()
        .contentFrame()
        .frameLocator('#active-frame');
    },

    async pick(text, options = {}) {
      await page.locator('.quick-input-box input').fill(text, options);
      const row = page
        .locator('.quick-input-list .monaco-list-row')
        .filter({ hasText: text.replace(/^>/, '') });
      await row.first().click(options);
    },

    async command(title) {
      for (let triesLeft = 5; ; triesLeft--) {
        // Keys typed into a webview take a detour, so put the focus in the workbench first.
        await page.locator('.part.statusbar').click({ position: { x: 700, y: 8 } });
        await page.keyboard.press('F1');
        try {
          return await workbench.pick(`>${title}`, { timeout: 8000 });
        } catch (error) {
          // A panel that is still opening takes the focus, which closes the palette.
          if (triesLeft === 0) throw error;
        }
      }
    },

    async openFile(relativePath) {
      await workbench.command('Weightsmith: Open Checkpoint');
      await workbench.pick(relativePath);
    },

    async closeEditors() {
      await workbench.command('View: Close All Editors');
      await page.locator('.tabs-container .tab').first().waitFor({ state: 'detached' });
    },

    /**
     * Reloads the window with the editor's own command, which first stores its tabs and the panels'
     * state. The browser's reload would bring back whatever was stored last, up to 5 s earlier.
     */
    async reload() {
      let outcome;
      const loaded = () => (outcome = 'loaded');
      // The editor objects for as long as something unsaved has no backup.
      const stay = (dialog) => dialog.dismiss().then(() => (outcome = 'stayed'));
      page.on('load', loaded).on('dialog', stay);
      try {
        for (let triesLeft = 20; outcome !== 'loaded'; triesLeft--) {
          if (triesLeft === 0) throw new Error('The editor did not back up what is unsaved.');
          if (outcome) await page.waitForTimeout(500);
          outcome = undefined;
          await workbench.command('Developer: Reload Window');
          await eventually(() => outcome).toBeDefined();
        }
      } finally {
        page.off('load', loaded).off('dialog', stay);
      }
    },

    async useTheme(theme) {
      await workbench.command('Preferences: Color Theme');
      await workbench.pick(THEMES[theme]);
      if (await page.locator('iframe.webview').filter({ visible: true }).count())
        await workbench.panel.locator(`body.vscode-${theme}`).waitFor();
    },

    /** Takes one picture per theme, if pictures are wanted. `pose` sets up what a change of theme undoes. */
    async photograph(name, themes = ['light', 'dark'], pose = () => page.mouse.move(700, 930)) {
      for (const theme of screenshots ? themes : []) {
        await workbench.useTheme(theme);
        await pose();
        await page.waitForTimeout(700);
        await page.screenshot({ path: join(screenshots, `${name}-${theme}.png`) });
      }
    },

    async finishTest({ task }) {
      if (task.result?.state === 'fail')
        await page.screenshot({
          path: join(root, '.cache', 'failures', `${task.name.replace(/\W+/g, '-')}.png`),
        });
      expect(pageErrors.splice(0)).toEqual([]);
    },

    async close() {
      await browser.close();
      process.kill(-server.pid, 'SIGKILL');
      rmSync(home, { recursive: true, force: true, maxRetries: 5 });
    },
  };
  return workbench;
}

export function eventually(read, message) {
  return expect.poll(read, { timeout: 30_000, message });
}

/** The value of a labelled figure at the top of a panel. */
export function fact(panel, label) {
  return panel
    .locator('.facts > div')
    .filter({ has: panel.getByText(label, { exact: true }) })
    .locator('dd')
    .first();
}

/** How many different colours a canvas shows: 1 means that nothing was drawn. */
export function coloursIn(canvas) {
  return canvas.evaluate((element) => {
    const { data } = element.getContext('2d').getImageData(0, 0, element.width, element.height);
    return new Set(new Uint32Array(data.buffer)).size;
  });
}
