// Each view turns a part of the gateway's answers into elements.

const firstHistoryDeal = 1e15;
const dataSlots = 8;
const readable = (deal) => ['active', 'degraded', 'stalled'].includes(deal.status);
const nothing = (text) => el('p.empty', {}, text);
const nameOf = (moniker, address) => (moniker.trim() ? theirs(moniker) : short(address));
const fileURL = (cid, name) => `piece/${cid}` + (name ? `?filename=${encodeURIComponent(name.toWellFormed?.() ?? name)}` : '');

function lastProof(proofHeight, height) {
  return proofHeight ? `proved ${count(Math.max(height - proofHeight, 0), 'block')} ago` : 'no proof yet';
}

function health(o, halted) {
  const repairing = o.deals.filter((deal) => deal.status === 'degraded').length;
  const suspects = count(o.repairs.suspect_slots, 'suspect slot');
  if (halted) return ['bad', 'Halted', 'no new blocks'];
  if (o.repairs.stalled_deals) return ['bad', count(o.repairs.stalled_deals, 'stalled deal'), suspects];
  if (o.repairs.suspect_slots) return ['busy', 'Repairing', suspects];
  if (repairing) return ['busy', 'Repairing', `${repairing} of the latest deals`];
  if (o.totals.failing) return ['busy', 'Missing proofs', count(o.totals.failing, 'provider')];
  if (o.totals.open < 12) return ['busy', 'Short of providers', `a deal needs 12; ${o.totals.open} have room`];
  return ['good', 'Healthy', `${count(o.totals.open, 'provider')} with room`];
}

function tileViews(o, halted) {
  const tile = (title, figure, detail, gauge, tone = '') =>
    el('section', {}, el('small', {}, title), el(`strong.${tone}`, {}, figure), el('small', {}, detail), gauge);
  const t = o.totals;
  const [tone, verdict, why] = health(o, halted);
  return [
    tile('Network', verdict, why, bar(t.providers - t.failing - t.jailed, t.providers), tone),
    tile('Capacity', size(t.capacity), `${size(t.used)} in use`, bar(t.used, t.capacity)),
    tile('Storage proofs', number(t.proofs_accepted), `accepted; ${number(t.proofs_missed)} missed`, bar(t.proofs_accepted, t.proofs_accepted + t.proofs_missed)),
    tile('Epoch', number(o.epoch.number), `${count(o.epoch.start_height + o.epoch.blocks - o.height, 'block')} to go`, bar(o.height - o.epoch.start_height + 1, o.epoch.blocks)),
  ];
}

// slotLook returns a slot's class and what it means.
function slotLook(slot, deal) {
  const sources = deal.deal_id >= firstHistoryDeal ? deal.slots.length / 2 : dataSlots;
  if (slot.state === 'empty') return ['empty-slot', 'no provider'];
  if (slot.state === 'filling') return ['filling', deal.status === 'pending' ? 'uploading' : 'being repaired'];
  if (slot.state === 'suspect') return ['suspect', slot.successor ? 'suspect, being refilled' : 'suspect'];
  if (slot.failing) return ['failing', 'missing proofs'];
  if (slot.state === 'moving') return ['moving', 'moving to another provider'];
  return slot.slot < sources ? ['held', 'data'] : ['held.parity', 'parity'];
}

const legendView = () => el('div.legend', {},
  [['held', 'data'], ['parity', 'parity'], ['failing', 'missing proofs'], ['suspect', 'suspect'], ['filling', 'being filled'], ['empty-slot', 'no provider']]
    .map(([look, meaning]) => el('small', {}, el(`span.cell.${look}`, {}), meaning)));

const attestedSlots = (deal) => `${deal.attested} of ${deal.slots.length} slots attested` + (deal.suspect ? `, ${deal.suspect} suspect` : '');

function dealRow(deal) {
  const cells = deal.slots.map((slot) => {
    const [look, meaning] = slotLook(slot, deal);
    return el(`span.cell.${look}`, { title: `Slot ${slot.slot}: ${meaning}` });
  });
  return el('div.row.deal', {},
    el('div', {}, line(searchLink(deal.deal_id, `Deal ${deal.deal_id}`), ` · ${size(deal.size)}`), note(short(deal.cid))),
    el('div.strip', { role: 'img', ariaLabel: attestedSlots(deal) }, cells),
    badge(deal.status));
}

const facts = (pairs) => el('dl.facts', {}, pairs.filter(([, value]) => value).flatMap(([name, value]) => [el('dt', {}, name), el('dd', {}, value)]));

function dealCard(deal, height) {
  const slots = deal.slots.map((slot) => {
    const [look, meaning] = slotLook(slot, deal);
    return el('div.slot', {},
      el(`span.cell.${look}`, {}),
      note(`Slot ${slot.slot} · ${meaning}`),
      line(slot.provider ? searchLink(slot.provider, nameOf(slot.moniker, slot.provider)) : '—'),
      slot.provider && slot.state !== 'filling' && note(lastProof(slot.last_proof_height, height)));
  });
  const ofHistory = deal.deal_id >= firstHistoryDeal;
  return el('section.deal-card', {},
    el('h2', {}, ofHistory ? `History segment ${deal.deal_id - firstHistoryDeal}` : `Deal ${deal.deal_id}`, badge(deal.status),
      el('small', {}, attestedSlots(deal))),
    !ofHistory && facts([
      ['CID', el('code', {}, readable(deal) ? el('a', { href: fileURL(deal.cid) }, deal.cid) : deal.cid)],
      ['Size', `${size(deal.size)} in ${count(deal.mdus, 'MDU')}`],
      ['Owner', el('code', {}, searchLink(deal.owner, deal.owner))],
      ['Expires', deal.expires && `about ${new Date(deal.expires).toLocaleDateString('en', { dateStyle: 'medium' })}, at epoch ${number(deal.end_epoch)}`],
    ]),
    el('div.slots', {}, slots));
}

function standing(p) {
  if (p.status !== 'active') return p.status;
  if (p.failing) return 'failing';
  if (p.absent) return 'absent';
  return p.paused ? 'paused' : 'active';
}

const providerHead = () => el('div.row.provider.head', {}, ['Provider', 'Space', 'Proofs', 'Last proof', 'Status'].map((title) => el('span', {}, title)));

function providerRow(p, o) {
  return el('div.row.provider', {},
    el('div', {}, line(searchLink(p.address, nameOf(p.moniker, p.address))), note(short(p.address))),
    el('div', {}, line(`${size(p.used)} of ${size(p.capacity)}`), note(count(p.slots, 'slot'))),
    el('div', {}, line(`${number(p.proofs_accepted)} accepted`), el(`small.line.${p.failing ? 'bad' : ''}`, {}, `${number(p.proofs_missed)} missed`)),
    line(lastProof(p.last_proof_height, o.height)),
    badge(standing(p)));
}

function providerCard(p, o) {
  return el('section.provider-card', {},
    el('h2', {}, line(nameOf(p.moniker, p.address)), badge(standing(p))),
    facts([
      ['Address', el('code', {}, p.address)],
      ['Endpoint', el('code', {}, theirs(p.endpoint))],
      ['Space', `${size(p.used)} of ${size(p.capacity)}, in ${count(p.slots, 'slot')}`],
      ['Proofs', `${number(p.proofs_accepted)} accepted, ${number(p.proofs_missed)} missed; ${lastProof(p.last_proof_height, o.height)}`],
      ['Recent misses', `${p.recent_misses} of ${o.max_misses} tolerated`],
    ]));
}

function segmentRow(s) {
  return el('div.row.segment', {},
    el('div', {}, line(searchLink(s.deal_id, `Segment ${s.index}`), ` · ${s.attested}/${s.pieces} pieces`), note(`blocks ${number(s.first_height)}–${number(s.last_height)}`)),
    bar(s.attested, s.pieces),
    badge(s.status));
}

function candidateRow(c) {
  return el('div.row.candidate', {},
    el('div', {}, line(searchLink(c.root, `Candidate ${c.id}`), ` · ${size(c.size)}`), note(`${Math.floor(100 * c.attested)}% of the stake, from block ${number(c.height)}`)),
    bar(c.attested, 1),
    badge(c.status));
}

function resultViews(found, o) {
  const { file, provider, deals, candidates } = found;
  return [
    file && el('section', {}, el('h2', {}, file.folder ? 'Folder' : 'File', el('small', {}, 'packed with others in a shared deal')), facts([
      ['CID', el('code', {}, el('a', { href: file.folder ? `dir/${file.cid}/` : fileURL(file.cid) }, file.cid))],
      ['Size', !file.folder && size(file.size)],
    ])),
    provider && providerCard(provider, o),
    candidates && el('section', {}, el('h2', {}, 'Availability candidates', el('code', {}, candidates[0].root)), candidates.map(candidateRow)),
    deals.length === 1 && dealCard(deals[0], o.height),
    deals.length > 1 && el('section', {}, el('h2', {}, 'Latest deals'), deals.map(dealRow), legendView()),
  ];
}
