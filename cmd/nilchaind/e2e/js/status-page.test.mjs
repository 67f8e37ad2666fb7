// The gateway's status page in headless Chromium, which is $CHROMIUM or else found on the PATH.
import assert from 'node:assert/strict';
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import test, { after } from 'node:test';

import { chromium } from 'playwright-core';

const { devnet, deal, owner, victim, named, hostile, folder, root, screenshots } = JSON.parse(process.env.FACTS);
const hostileFile = '<img src=x onerror="window.hit=1">.txt';

const executablePath = process.env.CHROMIUM ?? ['chromium', 'chromium-browser', 'google-chrome']
  .flatMap((name) => process.env.PATH.split(delimiter).map((dir) => join(dir, name))).find(existsSync);
assert.ok(executablePath, 'install Chromium, or name it in $CHROMIUM');
const browser = await chromium.launch({
  executablePath,
  args: ['--disable-gpu', '--disable-quic', '--disable-background-networking', '--disable-component-update', '--disable-sync',
    '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1'],
});
after(() => browser.close());

// visit fails its test if the page throws, breaks its own policy, runs a stranger's script or asks another server.
async function visit(t, path, options = {}) {
  const page = await browser.newPage({ viewport: { width: 1200, height: 800 }, ...options });
  const problems = [];
  page.setDefaultTimeout(120_000);
  page.on('pageerror', (error) => problems.push(error.message));
  page.on('console', (message) => /Content Security Policy|Trusted/.test(message.text()) && problems.push(message.text()));
  page.on('request', (request) => request.url().startsWith(devnet.gateway) || problems.push(request.url()));
  t.after(async () => {
    const hit = await page.evaluate('window.hit');
    await page.close();
    assert.deepEqual([hit, problems], [undefined, []]);
  });
  await page.goto(devnet.gateway + path);
  return page;
}

const shoot = (page, name, fullPage = true) => page.screenshot({ path: join(screenshots, `${name}.png`), fullPage });
const see = (page, selector, hasText) => page.locator(selector, { hasText }).first().waitFor();

async function search(page, query) {
  await page.fill('#query', query);
  await page.press('#query', 'Enter');
}

test('shows the network', async (t) => {
  const page = await visit(t, '/');
  await see(page, '#tiles', '832 GiB');
  await see(page, '#deals .deal', `Deal ${deal.deal_id}`);
  await see(page, '#segments .segment', 'Segment 0');
  await see(page, '#candidates .badge', 'available');
  await see(page, '#providers .provider', /proved \d+ blocks? ago/);
  await see(page, '#providers a', hostile);
  assert.equal(await page.locator('#providers .provider:not(.head)').count(), 13);
  assert.equal(await page.locator('img').count(), 0);
});

test('searches', async (t) => {
  const page = await visit(t, '/');
  for (const [query, selector, text] of [
    [` ${deal.cid} `, '.deal-card', `Deal ${deal.deal_id}`], [named, '.provider-card', hostile], [`#${deal.deal_id}`, '.deal-card', deal.cid],
    [owner.toUpperCase(), '#results h2', 'Latest deals'], [root, '#results .candidate', 'available'], [folder, '#results h2', 'Folder'],
    [hostile, '#results', 'Nothing found'],
  ]) {
    await search(page, query);
    await see(page, selector, text);
  }
});

test('stores a dropped file', async (t) => {
  const page = await visit(t, '/');
  const drop = async () => page.dispatchEvent('#drop', 'drop', {
    dataTransfer: await page.evaluateHandle((name) => {
      const transfer = new DataTransfer();
      transfer.items.add(new File(['dropped text'], name));
      return transfer;
    }, hostileFile),
  });
  await page.fill('#token', 'not-the-gateways-token');
  await drop();
  await see(page, '.upload', 'The token is wrong.');
  await page.fill('#token', devnet.gateway_token);
  await drop();
  await see(page, '.upload .badge', 'stored');
  await see(page, '.upload strong', hostileFile);
  await shoot(page, 'upload', false);
  await page.click('.upload a.open');
  await page.waitForURL(/piece/);
  assert.equal(await page.innerText('body'), 'dropped text');
});

test('runs no stored script', async (t) => {
  const page = await visit(t, `/dir/${folder}/`);
  await shoot(page, 'folder');
  await page.getByText(hostileFile).click();
  await page.waitForURL(/txt$/);
  assert.equal(await page.innerText('body'), 'hostile name');
  for (const name of ['page.html', 'image.svg']) {
    await page.goto(`${devnet.gateway}/dir/${folder}/${name}`);
    assert.deepEqual([await page.title(), await page.evaluate('origin')], ['stored', 'null']);
  }
});

test('fits a phone', async (t) => {
  const page = await visit(t, '/', { viewport: { width: 360, height: 740 }, isMobile: true, colorScheme: 'dark' });
  for (const [name, query, selector] of [['phone', '', '#providers .provider .badge'], ['phone-deal', deal.cid, '.slot'], ['phone-provider', named, '.provider-card']]) {
    await search(page, query);
    await see(page, selector);
    assert.equal(await page.evaluate('document.documentElement.scrollWidth'), 360, name);
    await shoot(page, name);
  }
});

test('shows a repair as it happens', async (t) => {
  const [page, overview] = [await visit(t, `/#${deal.deal_id}`), await visit(t, '/')];
  await see(page, '.deal-card', '12 of 12 slots attested');
  assert.equal(await page.locator('.slot').count(), 12);
  const slot = page.locator('.slot').nth(2);
  const holder = await slot.locator('a').innerText();
  process.kill(victim.pid, 'SIGKILL');
  await slot.locator('.cell.failing').waitFor();
  await slot.locator('.cell.suspect').waitFor();
  await see(page, '.deal-card', '1 suspect');
  await see(page, '.deal-card .badge', 'degraded');
  await shoot(page, 'deal');
  await see(overview, '#tiles', 'Repairing');
  await see(overview, '#tiles', 'suspect slot');
  await shoot(overview, 'overview', false);
  await shoot(overview, 'overview-whole');
  await see(page, '.deal-card .badge', 'active');
  assert.notEqual(await slot.locator('a').innerText(), holder);
});
