// Each view turns a part of the gateway's answers into elements.

const firstHistoryDeal = 1e15;
const dataSlots = 8;
const leastProviders = 12;
const readable = (deal) => ['active', 'degraded', 'stalled'].includes(deal.status);
const ofHistory = (deal) => deal.deal_id >= firstHistoryDeal;
const titleOf = (deal) => (ofHistory(deal) ? `Segment ${deal.deal_id - firstHistoryDeal}` : `Deal ${deal.deal_id}`);
const nothing = (text) => el('p.empty', {}, text);
const orElse = (rows, text) => (rows.length ? rows : nothing(text));
const nameOf = (moniker, address) => (moniker.trim() ? theirs(moniker) : address);
const card = (key, heading, ...children) => keyed(key, el(`section.${key}`, {}, el('h2', {}, heading), ...children));

function facts(pairs) {
  const known = pairs.filter(([, value]) => value);
  return el('dl.facts', {}, known.flatMap(([name, value]) => [el('dt', {}, name), keyed(name, el('dd', {}, value))]));
}

function lastProof(proofHeight, height) {
  return proofHeight ? `proved ${count(Math.max(height - proofHeight, 0), 'block')} ago` : 'no proof yet';
}

// doubtOf returns a verdict and its reason if an overview is not of the network as it is now.
function doubtOf(o) {
  if (o.catching_up) return ['Unknown', 'the gateway’s node is catching up'];
  if (o.quiet_seconds > Math.max(30, 10 * o.block_seconds)) return ['Halted', 'the gateway’s node has no new blocks'];
  return undefined;
}

// health returns a tone, a verdict and its reason. Of all that is wrong, it names the worst.
function health({ repairs, trouble, totals }) {
  const suspects = count(repairs.suspect_slots, 'suspect slot');
  if (trouble.lost) return ['bad', count(trouble.lost, 'lost deal'), suspects];
  if (repairs.stalled_deals) return ['bad', count(repairs.stalled_deals, 'stalled deal'), suspects];
  if (repairs.suspect_slots) return ['busy', 'Repairing', suspects];
  if (trouble.total) return ['busy', 'Repairing', count(trouble.total, 'deal')];
  if (totals.failing) return ['busy', 'Missing proofs', count(totals.failing, 'provider')];
  if (totals.open < leastProviders) {
    return ['busy', 'Short of providers', `a deal needs ${leastProviders}; ${totals.open} have room`];
  }
  if (repairs.wanted_slots) return ['busy', 'Placing slots', `${number(repairs.wanted_slots)} without a provider`];
  if (!trouble.complete) return ['idle', 'Checking', 'not every deal has been read yet'];
  return ['good', 'Healthy', `${count(totals.open, 'provider')} with room`];
}

const tile = (title, figure, detail, gauge, tone = '') =>
  el('section', {}, el('small', {}, title), el(`strong.${tone}`, {}, figure), el('small', {}, detail), gauge);

// tileViews takes no overview if there has been none yet.
function tileViews(o, doubt) {
  if (!o) return doubt ? [tile('Network', ...doubt, '', 'bad')] : [];
  const { totals: t, epoch } = o;
  const [tone, verdict, why] = doubt ? ['bad', ...doubt] : health(o);
  const down = t.down ? `; not counting ${count(t.down, 'provider')} out of service` : '';
  return [
    tile('Network', verdict, why, bar(doubt ? 0 : t.providers - t.down, t.providers, tone), tone),
    tile('Capacity', size(t.capacity), `${size(t.used)} in use${down}`, bar(t.used, t.capacity)),
    tile('Storage proofs', number(t.proofs_accepted), `accepted; ${number(t.proofs_missed)} missed`,
      bar(t.proofs_accepted, t.proofs_accepted + t.proofs_missed)),
    tile('Epoch', number(epoch.number), `${count(epoch.start_height + epoch.blocks - o.height, 'block')} to go`,
      bar(o.height - epoch.start_height + 1, epoch.blocks)),
  ];
}

// slotLook returns a slot's class and what it means.
function slotLook(slot, deal) {
  const sources = ofHistory(deal) ? deal.slots.length / 2 : dataSlots;
  if (!readable(deal) && deal.status !== 'pending') return ['ended', 'no longer held'];
  if (slot.state === 'empty') return ['empty-slot', 'no provider'];
  if (slot.state === 'filling') return ['filling', deal.status === 'degraded' ? 'being repaired' : 'being filled'];
  if (slot.state === 'suspect') return ['suspect', slot.successor ? 'suspect, being refilled' : 'suspect'];
  if (slot.failing) return ['failing', 'missing proofs'];
  if (slot.state === 'moving') return ['moving', 'moving to another provider'];
  return slot.slot < sources ? ['held', 'data'] : ['held.parity', 'parity'];
}

const legend = {
  held: 'data', parity: 'parity', failing: 'missing proofs', suspect: 'suspect', filling: 'being filled',
  'empty-slot': 'no provider',
};
const legendView = () => keyed('legend', el('div.legend', {},
  Object.entries(legend).map(([look, meaning]) => el('small', {}, el(`span.cell.${look}`, {}), meaning))));

function attestedSlots(deal) {
  const failing = deal.slots.filter((slot) => slotLook(slot, deal)[0] === 'failing').length;
  return [
    `${deal.attested} of ${deal.slots.length} slots attested`,
    deal.suspect && `${deal.suspect} suspect`,
    failing && `${failing} missing proofs`,
  ].filter(Boolean).join(', ');
}

// stripView has a cell for each slot, or a bar for the many pieces of a history segment.
function stripView(deal) {
  const cells = deal.slots.map((slot) => {
    const [look, meaning] = slotLook(slot, deal);
    return el(`span.cell.${look}`, { title: `Slot ${slot.slot}: ${meaning}` });
  });
  const good = bar(deal.attested - deal.suspect, deal.slots.length, toneOf(deal.status));
  const properties = { role: 'img', ariaLabel: attestedSlots(deal) };
  return ofHistory(deal) ? el('div.pieces', properties, good) : el('div.strip', properties, cells);
}

const dealRow = (deal) => keyed(deal.deal_id, el('div.row.deal', {},
  el('div', {},
    line(searchLink(deal.deal_id, titleOf(deal)), !ofHistory(deal) && ` · ${size(deal.size)}`),
    ofHistory(deal) ? note(attestedSlots(deal)) : whole(deal.cid)),
  stripView(deal),
  badge(deal.status)));

// dealList has one page of a list of deals, and a link to the next.
function dealList({ deals, next }, more, none) {
  if (!deals.length) return [nothing(none), listLink(next, more)];
  return [...deals.map(dealRow), legendView(), listLink(next, more)];
}

function slotView(slot, deal, height) {
  const [look, meaning] = slotLook(slot, deal);
  return el('div.slot', {},
    el(`span.cell.${look}`, {}),
    note(`Slot ${slot.slot} · ${meaning}`),
    line(slot.provider ? searchLink(slot.provider, nameOf(slot.moniker, slot.provider)) : '—'),
    slot.provider && slot.state !== 'filling' && note(lastProof(slot.last_proof_height, height)));
}

function expiry(deal) {
  const day = new Date(deal.expires).toLocaleDateString('en', { dateStyle: 'medium' });
  return `about ${day}, at epoch ${number(deal.end_epoch)}${deal.renews ? '; it renews' : ''}`;
}

// dealCard offers no bytes if the deal is shown for a file inside it: they would not be that file.
function dealCard(deal, height, holdsFile) {
  return card('deal-card', [titleOf(deal), badge(deal.status), el('small', {}, attestedSlots(deal))],
    !ofHistory(deal) && facts([
      ['Deal’s CID', el('code', {}, deal.cid)],
      ['Size', `${size(deal.size)} in ${count(deal.mdus, 'MDU')}`],
      ['Owner', el('code', {}, searchLink(deal.owner, deal.owner))],
      ['Expires', deal.expires && expiry(deal)],
      ['Content', readable(deal) && !holdsFile && fileLink(`piece/${deal.cid}`, 'Open all that the deal holds')],
    ]),
    el('div.slots', {}, deal.slots.map((slot) => slotView(slot, deal, height))));
}

function standing(p) {
  if (p.status !== 'active') return p.status;
  if (p.failing) return 'failing';
  if (p.absent) return 'absent';
  return p.paused ? 'paused' : 'active';
}

const providerRow = (p, o) => keyed(p.address, el('div.row.provider', {},
  el('div', {}, line(searchLink(p.address, nameOf(p.moniker, p.address))), whole(p.address)),
  el('div', {}, line(`${size(p.used)} of ${size(p.capacity)}`), note(count(p.slots, 'slot'))),
  el('div', {},
    line(`${number(p.proofs_accepted)} accepted`),
    el(`small.line.${p.failing ? 'bad' : ''}`, {}, `${number(p.proofs_missed)} missed`)),
  line(lastProof(p.last_proof_height, o.height)),
  badge(standing(p))));

function providerTable(providers, o) {
  const titles = ['Provider', 'Space', 'Proofs', 'Last proof', 'Status'].map((title) => el('span', {}, title));
  return [el('div.row.provider.head', {}, titles), ...providers.map((p) => providerRow(p, o))];
}

function providerCard(p, held, o) {
  const proofs = `${number(p.proofs_accepted)} accepted, ${number(p.proofs_missed)} missed`;
  return card('provider-card', [line(nameOf(p.moniker, p.address)), badge(standing(p))],
    facts([
      ['Address', el('code', {}, p.address)],
      ['Endpoint', el('code', {}, theirs(p.endpoint))],
      ['Domain', p.domain && searchLink(p.domain, theirs(p.domain))],
      ['Space', `${size(p.used)} of ${size(p.capacity)}, in ${count(p.slots, 'slot')}`],
      ['Proofs', `${proofs}; ${lastProof(p.last_proof_height, o.height)}`],
      ['Recent misses', `${p.recent_misses} of ${o.max_misses} tolerated`],
    ]),
    el('h3', {}, 'Deals that it holds'),
    dealList(held, 'More of its deals', 'It holds none.'));
}

const segmentRow = (s) => keyed(s.index, el('div.row.segment', {},
  el('div', {},
    line(searchLink(s.deal_id, `Segment ${s.index}`), ` · ${s.attested}/${s.pieces} pieces`),
    note(`blocks ${number(s.first_height)}–${number(s.last_height)}`)),
  bar(s.attested, s.pieces, toneOf(s.status)),
  badge(s.status)));

const candidateRow = (c) => keyed(c.id, el('div.row.candidate', {},
  el('div', {},
    line(searchLink(c.root, `Candidate ${c.id}`), ` · ${size(c.size)}`),
    note(`${Math.floor(100 * c.attested)}% of the stake, from block ${number(c.height)}`)),
  bar(c.attested, 1, toneOf(c.status)),
  badge(c.status)));

const nameRow = ({ owner, label, cid }) => keyed(`${owner}/${label}`, el('div.row.name', {},
  el('div', {}, line(searchLink(`${owner}/${label}`, label)), whole(`${owner}/${label}`), whole(cid)),
  fileLink(`name/${owner}/${label}`, 'Open')));

const nameList = (names, next) => [...names.map(nameRow), listLink(next, 'More names')];

function fileCard(file, deals) {
  const packed = !file.path && deals.length > 0 && el('small', {}, 'packed with others in a shared deal');
  return card('file-card', [file.folder ? 'Folder' : 'File', packed], facts([
    ['Path', file.path && theirs(file.path)],
    ['CID', el('code', {}, file.cid)],
    ['Size', !file.folder && size(file.size)],
    ['Content', fileLink(file.url, file.folder ? 'Open the folder' : 'Open the file')],
  ]));
}

const accountCard = ({ address, balance }) => card('account-card', 'Account', facts([
  ['Address', el('code', {}, address)],
  ['Balance', `${number(BigInt(balance))} unil`],
]));

const transactionCard = (tx) => card('transaction-card', ['Transaction', badge(tx.error ? 'failed' : 'succeeded')],
  facts([
    ['Hash', el('code', {}, tx.hash)],
    ['Block', number(tx.height)],
    ['Gas used', number(tx.gas_used)],
    ['Error', tx.error && theirs(tx.error)],
  ]));

function resultViews(found, o) {
  const { file, provider, providers, account, names, deals, candidates, transaction } = found;
  const single = deals.length === 1 && !account;
  return [
    provider && providerCard(provider, found.held, o),
    providers && card('providers-card', 'Providers', providerTable(providers, o)),
    account && accountCard(account),
    names && card('names-card', 'Names', nameList(names, found.next_names)),
    file && fileCard(file, deals),
    candidates && card('candidates-card', ['Availability candidates', el('code', {}, candidates[0].root)],
      candidates.map(candidateRow)),
    transaction && transactionCard(transaction),
    single && dealCard(deals[0], o.height, Boolean(file)),
    !single && deals.length > 0 && card('deals-card', 'Latest deals', dealList(found, 'Older deals')),
  ];
}

const listTitles = {
  trouble: 'Deals in trouble', deals: 'Deals', owned: 'Deals of', copies: 'Deals of', held: 'Deals held by',
  names: 'Names of',
};

function listView(page, query) {
  const [kind, subject] = ['kind', 'of'].map((name) => new URLSearchParams(query).get(name));
  const heading = [listTitles[kind], subject && el('code', {}, searchLink(subject, theirs(subject)))];
  const rows = page.names ? nameList(page.names, page.next) : dealList(page, 'More deals', 'There are no more.');
  return card('list-card', heading, rows);
}
