// The gateway's status page in headless Chromium, which is $CHROMIUM or else found on the PATH.
// The tests run in order, and the last ones take the devnet apart.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import test, { after } from 'node:test';

import { chromium } from 'playwright-core';

const {
  binary, devnet, proxy, screenshots, deal, owner, folder, victim, spare, named, hostile, root,
} = JSON.parse(process.env.FACTS);
const hostileFile = '<img src=x onerror="window.hit=1">.txt';
const phone = { viewport: { width: 320, height: 740 }, isMobile: true, colorScheme: 'dark' };

const executablePath = process.env.CHROMIUM ?? ['chromium', 'chromium-browser', 'google-chrome']
  .flatMap((name) => process.env.PATH.split(delimiter).map((dir) => join(dir, name))).find(existsSync);
assert.ok(executablePath, 'install Chromium, or name it in $CHROMIUM');
const browser = await chromium.launch({
  executablePath,
  args: ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update',
    '--disable-sync', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
});
after(() => browser.close());

// visit fails its test if the page throws, breaks its own policy, runs a stranger's script or asks outside its base.
async function visit(t, path, options = {}, base = devnet.gateway) {
  const context = await browser.newContext({ viewport: { width: 1200, height: 800 }, ...options });
  const problems = [];
  context.setDefaultTimeout(120_000);
  context.on('weberror', (error) => problems.push(error.error().message));
  context.on('console', (said) => /Content Security Policy|Trusted/.test(said.text()) && problems.push(said.text()));
  context.on('request', (request) => request.url().startsWith(`${base}/`) || problems.push(request.url()));
  const page = await context.newPage();
  t.after(async () => {
    const hit = await page.evaluate('window.hit');
    await context.close();
    assert.deepEqual([hit, problems], [undefined, []]);
  });
  await page.goto(base + path);
  return page;
}

const shoot = (page, name, fullPage = true) => page.screenshot({ path: join(screenshots, `${name}.png`), fullPage });
const see = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();
const verdict = (page, text) => see(page, '#tiles section:first-child strong', text);
const api = async (path) => (await fetch(`${devnet.gateway}/api/${path}`)).json();
const processNamed = (name) => devnet.processes.find((p) => p.name === name);

// go returns once the page has put away what it showed before.
async function go(page, action) {
  await page.evaluate(() => {
    window.navigated = new Promise((resolve) => { addEventListener('hashchange', () => resolve(), { once: true }); });
  });
  await action();
  await page.evaluate('window.navigated');
}

const search = (page, query) => go(page, async () => {
  await page.fill('#query', query);
  await page.press('#query', 'Enter');
});

// opened returns the text of the tab that a link opens.
async function opened(page, selector) {
  const [tab] = await Promise.all([page.context().waitForEvent('page'), page.click(selector)]);
  await tab.waitForURL(/^http/);
  const text = await tab.innerText('body');
  await tab.close();
  return text;
}

// allDeals follows a list to its end, and returns the titles of its files' deals.
async function allDeals(page, first) {
  const titles = [];
  for (let list = first; ; list = '.list-card') {
    await see(page, `${list} .deal`);
    titles.push(...await page.locator(`${list} .deal a`).allInnerTexts());
    if (!await page.locator(`${list} .more`).count()) return titles.filter((title) => title.startsWith('Deal')).sort();
    await go(page, () => page.click(`${list} .more a`));
  }
}

async function drop(page, name, text) {
  await page.locator('#drop').waitFor();
  await page.dispatchEvent('#drop', 'drop', {
    dataTransfer: await page.evaluateHandle((file) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File([file.text], file.name));
      return transfer;
    }, { name, text }),
  });
}

// cutOff lists the text that does not fit its box or the screen. Only a CID or an address may end in an ellipsis.
const cutOff = (page) => page.evaluate((width) => [...document.querySelectorAll('body, body *')]
  .filter((node) => node.checkVisibility() && !node.matches('input, .id'))
  .filter((node) => node.getBoundingClientRect().right > width
    || node.clientWidth && node.scrollWidth > node.clientWidth + 1)
  .map((node) => node.outerHTML.slice(0, 200)), page.viewportSize().width);

// faint lists the text whose contrast is under WCAG's 4.5:1. It first adds a badge of every tone.
const faint = (page) => page.evaluate(() => {
  for (const tone of ['good', 'busy', 'bad', 'idle']) {
    const badge = Object.assign(document.createElement('span'), { className: `badge ${tone}`, textContent: tone });
    document.querySelector('#providers').parentNode.append(badge);
  }
  const canvas = document.createElement('canvas').getContext('2d', { willReadFrequently: true });
  const luminance = (layers) => {
    for (const colour of layers) {
      canvas.fillStyle = colour;
      canvas.fillRect(0, 0, 1, 1);
    }
    const [r, g, b] = [...canvas.getImageData(0, 0, 1, 1).data].map((byte) => byte / 255)
      .map((part) => (part <= 0.04045 ? part / 12.92 : ((part + 0.055) / 1.055) ** 2.4));
    return 0.2126 * r + 0.7152 * g + 0.0722 * b + 0.05;
  };
  const behind = (node) => (node ? [...behind(node.parentElement), getComputedStyle(node).backgroundColor] : []);
  const hasText = (node) => [...node.childNodes].some((child) => child.data?.trim());
  return [...document.querySelectorAll('body *')].filter((node) => node.checkVisibility() && hasText(node))
    .map((node) => [node, luminance([...behind(node), getComputedStyle(node).color]) / luminance(behind(node))])
    .filter(([, ratio]) => Math.max(ratio, 1 / ratio) < 4.5).map(([node, ratio]) => `${node.outerHTML}: ${ratio}`);
});

test('shows the network', async (t) => {
  const page = await visit(t, '/');
  await verdict(page, 'Healthy');
  await see(page, '#segments .segment', /Segment \d/);
  await see(page, '#candidates .badge', 'available');
  await see(page, '#providers .provider', /proved \d+ blocks? ago/);
  await see(page, '#providers a', hostile);
  assert.equal(await page.locator('#providers .provider:not(.head)').count(), 13);
  assert.equal(await page.locator('img').count(), 0);
  assert.ok((await allDeals(page, '#deals')).includes(`Deal ${deal.deal_id}`));
});

test('finds whatever a command or the page shows', async (t) => {
  const page = await visit(t, '/');
  await see(page, '#deals .deal');
  const shownCID = await page.locator('#deals .id').first().innerText();
  for (const [query, selector, text] of [
    [` ${deal.cid} `, '.deal-card', `Deal ${deal.deal_id}`], [shownCID, '.deal-card', shownCID],
    [`#${deal.deal_id}`, '.deal-card', deal.cid], [`Deal ${deal.deal_id}`, '.deal-card', deal.cid],
    ['Segment 0', '.deal-card', 'Segment 0'], ['block 3', '.deal-card', 'Segment 0'],
    [root, '#results .candidate', 'available'], ['Candidate 1', '.candidates-card', root],
    [named, '.provider-card', hostile], [hostile, '.provider-card', named],
    ['Provider-12', '.provider-card', spare.address], [spare.endpoint, '.provider-card', 'provider-12'],
    [owner.toUpperCase(), '.names-card', 'photos'],
    [folder, '.file-card', 'Folder'], ['photos', '.names-card', `${owner}/photos`],
    [`${owner}/photos/missing.txt`, '.miss-card', 'nothing at "missing.txt"'],
    [`${folder}/missing.txt`, '.miss-card', 'nothing at'], ['videos', '.miss-card', 'no record of videos'],
    [`${hostile}?`, '.miss-card', 'is not a CID'],
    [`${devnet.gateway}/name/${owner}/photos/inner/a%20%231.txt`, '.file-card', 'inner/a #1.txt'],
    ['photos/inner/a #1.txt', '.file-card', 'inner/a #1.txt'],
  ]) {
    await search(page, query);
    await see(page, selector, text);
  }
  assert.equal(await opened(page, '.file-card a.open'), 'inner text');
  await search(page, owner);
  await see(page, '.deals-card', `Deal ${deal.deal_id}`);
  await shoot(page, 'owner');
});

test('stores a file, and links to that file', async (t) => {
  const page = await visit(t, '/');
  await page.fill('#token', 'not-the-gateways-token');
  await drop(page, hostileFile, 'dropped text');
  await see(page, '.upload', 'The token is wrong.');
  await page.fill('#token', devnet.gateway_token);
  await page.getByRole('button', { name: 'Try again' }).click();
  await see(page, '.upload .badge', 'stored');
  await see(page, '.upload strong', hostileFile);
  assert.equal(await opened(page, '.upload a.open'), 'dropped text');

  await go(page, () => page.getByText('In deal').click());
  await see(page, '.file-card', 'packed with others');
  await see(page, '.deal-card');
  assert.equal(await page.locator('#results a.open').count(), 1, 'the shared deal offers no bytes');
  assert.equal(await opened(page, '#results a.open'), 'dropped text');
  await shoot(page, 'packed');
});

test('loses no upload unawares', async (t) => {
  const page = await visit(t, '/');
  const row = (name) => page.locator('.upload', { hasText: name });
  await page.fill('#token', devnet.gateway_token);
  await drop(page, `${'語'.repeat(120)}.txt`, 'dropped text');
  await see(page, '.upload .badge', 'stored');

  const held = new Promise((resolve) => { page.route('**/piece', resolve, { times: 1 }); });
  for (const name of ['second', 'third', 'fourth']) await drop(page, name, 'dropped text');
  const route = await held;
  assert.equal(await opened(page, '.upload a.open'), 'dropped text');
  await row('fourth').getByRole('button', { name: 'Cancel' }).click();
  await row('third').getByText('Waiting').waitFor();
  await shoot(page, 'upload', false);

  const asked = page.waitForEvent('dialog');
  await page.evaluate(() => { setTimeout(() => location.reload()); });
  assert.equal((await asked).type(), 'beforeunload');
  await (await asked).dismiss();

  await search(page, deal.cid);
  await see(page, '#upload-summary', '2 uploads under way');
  await route.abort('internetdisconnected');
  await see(page, '#upload-summary', /^1 upload failed$/);
  await page.click('#upload-summary a');
  await row('third').getByText('stored').waitFor();
  assert.match(await row('second').innerText(), /connection to the gateway was lost/);
  assert.doesNotMatch(await row('second').innerText(), /token/);
  assert.match(await row('fourth').innerText(), /Cancelled/);
});

test('runs no stored script, and shows errors as pages', async (t) => {
  const page = await visit(t, `/dir/${folder}/`);
  await shoot(page, 'folder');
  await page.getByText(hostileFile).click();
  await page.waitForURL(/txt$/);
  assert.equal(await page.innerText('body'), 'hostile name');
  for (const name of ['page.html', 'image.svg']) {
    await page.goto(`${devnet.gateway}/dir/${folder}/${name}`);
    assert.deepEqual([await page.title(), await page.evaluate('origin')], ['stored', 'null']);
  }
  for (const path of [`name/${owner}/videos`, `dir/${folder}/${encodeURIComponent('<img src=x>')}`]) {
    await page.goto(`${devnet.gateway}/${path}`);
    assert.equal(await page.innerText('h1'), '404 Not Found');
  }
  assert.match(await page.innerText('body'), /nothing at "<img src=x>"/);
  await shoot(page, 'error');
});

test('works behind a proxy, under a prefix', async (t) => {
  const page = await visit(t, '/', {}, proxy);
  await page.fill('#token', devnet.gateway_token);
  await drop(page, 'proxied.txt', 'dropped text');
  assert.equal(await opened(page, '.upload a.open'), 'dropped text');
  await go(page, () => page.click('#deals .more a'));
  await see(page, '.list-card .deal');
  await search(page, 'photos');
  assert.match(await opened(page, '.names-card a.open'), /page\.html/);
  await page.goto(`${proxy}/name/${owner}/photos//inner`);
  assert.equal(page.url(), `${proxy}/name/${owner}/photos/inner/`);
  await page.goto(`${page.url()}missing.txt`);
  await page.getByRole('link', { name: 'status page' }).click();
  await see(page, '#deals .deal');
});

test('keeps the focus and the selection', async (t) => {
  const page = await visit(t, '/');
  const selection = () => page.evaluate('getSelection().toString().trim()');
  const refreshed = async (selector) => {
    const before = await page.locator(selector).first().innerText();
    await page.waitForFunction(([s, text]) => document.querySelector(s).innerText !== text, [selector, before]);
  };
  const cid = await page.locator('#deals .id').first().innerText();
  await page.locator('#deals .id').first().click();
  const stored = await fetch(`${devnet.gateway}/piece?duration=1d`, {
    method: 'PUT', body: 'a newer deal', headers: { Authorization: `Bearer ${devnet.gateway_token}` },
  });
  await see(page, '#deals .deal:first-child', (await stored.json()).cid);
  assert.equal(await selection(), cid, 'a new deal has pushed its row down');

  const link = page.locator('#providers a', { hasText: hostile });
  await link.focus();
  await refreshed('#providers');
  assert.ok(await link.evaluate((node) => node === document.activeElement));
  await go(page, () => page.keyboard.press('Enter'));
  await see(page, '.provider-card', named);
  await page.keyboard.press('Tab');
  assert.ok(await page.evaluate('Boolean(document.activeElement.closest("#results"))'), 'Tab leads into the results');

  await search(page, deal.cid);
  await page.locator('.deal-card code', { hasText: deal.cid }).selectText();
  await refreshed('.slots');
  assert.equal(await selection(), deal.cid);
});

test('has enough contrast', async (t) => {
  const page = await visit(t, '/');
  await see(page, '#providers .badge');
  for (const colorScheme of ['light', 'dark']) {
    await page.emulateMedia({ colorScheme });
    assert.deepEqual(await faint(page), [], colorScheme);
  }
});

test('shows a repair of more than 12 deals as it happens', { timeout: 600_000 }, async (t) => {
  const [page, overview] = [await visit(t, `/#${deal.deal_id}`), await visit(t, '/')];
  await see(page, '.deal-card', '12 of 12 slots attested');
  const slot = page.locator('.slot').nth(2);
  const holder = await slot.locator('a').innerText();
  const all = await allDeals(overview, '#deals');
  assert.ok(all.length >= 18);
  await go(overview, () => overview.click('.brand'));
  process.kill(victim.pid, 'SIGKILL');

  await slot.locator('.cell.failing').waitFor();
  const { totals, providers } = await api('overview');
  const serving = providers.filter((p) => p.address !== victim.address && p.address !== spare.address);
  assert.ok(totals.open <= 11, 'a dead provider has no room');
  assert.ok(totals.capacity < (serving.length + 0.5) * serving[0].capacity, 'nor does it count in the capacity');
  await see(page, '.deal-card', '1 suspect');
  await see(page, '.deal-card .badge', 'degraded');
  await shoot(page, 'deal');
  await verdict(overview, 'Repairing');
  await see(overview, '#tiles', 'not counting 1 provider');

  await t.test('leads to every deal in trouble', async () => {
    let listed = [];
    while (listed.length < all.length) {
      listed = await allDeals(overview, '#troubled');
      await overview.goto(`${devnet.gateway}/`);
    }
    assert.deepEqual(listed, all);
    await see(overview, '#troubled .deal');
    await shoot(overview, 'overview', false);
    await shoot(overview, 'overview-whole');
    await search(overview, holder);
    assert.deepEqual(await allDeals(overview, '.provider-card'), all);
    await go(overview, () => overview.click('.brand'));
  });

  await t.test('fits a phone', async (inner) => {
    const small = await visit(inner, '/#photos', phone);
    for (const [name, query, selector] of [
      ['phone', '', '#troubled .badge'], ['phone-deal', deal.cid, '.slot'], ['phone-provider', named, '.provider-card'],
      ['phone-owner', owner, '.names-card'], ['phone-segment', 'Segment 0', '.slot'],
    ]) {
      await search(small, query);
      await see(small, selector);
      assert.deepEqual(await cutOff(small), [], name);
      await shoot(small, name);
    }
  });

  // A devnet soon prunes a transaction, so one is searched for as soon as it is in a block.
  const { txhash } = JSON.parse(execFileSync(binary,
    ['tx', 'nilstore', 'resume-provider', '--yes', '--output', 'json', '--home', spare.home], { stdio: 'pipe' }));
  while (!(await api(`search?q=${txhash}`)).transaction);
  await search(overview, txhash);
  await see(overview, '.transaction-card', 'succeeded');
  await go(overview, () => overview.click('.brand'));
  await see(page, '.deal-card .badge', 'active');
  assert.equal(await slot.locator('a').innerText(), 'provider-12');
  await verdict(overview, 'Healthy');
  assert.ok(await overview.locator('#trouble').isHidden());
});

test('never looks better than it knows the network to be', async (t) => {
  const page = await visit(t, '/');
  const healthy = await api('overview');
  for (const [change, text] of [
    [{ quiet_seconds: 600 }, 'Halted'], [{ catching_up: true }, 'Unknown'],
    [{ trouble: { ...healthy.trouble, complete: false } }, 'Checking'],
  ]) {
    await page.route('**/api/overview', (route) => route.fulfill({ json: { ...healthy, ...change } }));
    await verdict(page, text);
  }
  await page.unrouteAll();
  await verdict(page, 'Healthy');

  const gateway = processNamed('gateway-0').pid;
  process.kill(gateway, 'SIGSTOP');
  try {
    await verdict(page, 'Unknown');
    await see(page, '#notice', 'the gateway does not answer');
  } finally {
    process.kill(gateway, 'SIGCONT');
  }
  await verdict(page, 'Healthy');

  process.kill(processNamed('validator-0').pid, 'SIGKILL');
  await see(page, '#notice', 'node does not answer');
  await verdict(page, 'Unknown');
  await shoot(page, 'node-down', false);
  await page.reload();
  await verdict(page, 'Unknown');
});
