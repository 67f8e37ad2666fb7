// The page shows the overview, or the results for what follows the # in its address.

const refreshMillis = 1000;
let lastBlock = { height: 0, seen: 0 };
let timer;
// turn tells the latest refresh from those that it has overtaken.
let turn = 0;
// failedSearch is not repeated: a search for an unknown CID asks every provider.
let failedSearch = '';

function currentQuery() {
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

async function ask(path) {
  const response = await fetch(path).catch(() => {
    throw new Error('the gateway does not answer');
  });
  const answer = await response.json().catch(() => ({ message: `HTTP ${response.status}` }));
  if (!response.ok) throw Object.assign(new Error(answer.message), { final: response.status < 500 });
  return answer;
}

function showOverview(o) {
  if (o.height !== lastBlock.height) lastBlock = { height: o.height, seen: Date.now() };
  const halted = Date.now() - lastBlock.seen > 1000 * Math.max(30, 10 * o.block_seconds);
  const orElse = (rows, text) => (rows.length ? rows : nothing(text));
  maxUploadSize = o.max_upload_size;
  byId('upload').hidden = !maxUploadSize;
  byId('upload-limit').textContent = `up to ${size(maxUploadSize)}`;
  byId('provider-count').textContent = o.providers.length < o.totals.providers
    ? `the ${o.providers.length} fullest of ${number(o.totals.providers)}` : number(o.totals.providers);
  show('chain', el('span', {}, theirs(o.chain_id), ` · block ${number(o.height)}`));
  show('tiles', tileViews(o, halted));
  show('deals', orElse(o.deals.map(dealRow), 'Nothing is stored yet.'));
  show('legend', o.deals.length && legendView());
  show('segments', orElse(o.history.latest.map(segmentRow), 'No segment has closed yet.'));
  show('candidates', orElse(o.candidates.map(candidateRow), 'No payload is being kept.'));
  show('providers', o.providers.length ? [providerHead(), ...o.providers.map((p) => providerRow(p, o))] : nothing('None has registered.'));
}

async function showResults(query, o, own) {
  try {
    const found = await ask(`api/search?q=${encodeURIComponent(query)}`);
    if (own === turn) show('results', resultViews(found, o));
  } catch (error) {
    if (!error.final) throw error;
    if (own !== turn) return;
    failedSearch = query;
    show('results', el('section', {}, el('h2', {}, 'Nothing found'), el('code', {}, theirs(error.message))));
  }
}

async function refresh() {
  clearTimeout(timer);
  const own = ++turn;
  const query = currentQuery();
  let problem = '';
  try {
    if (!document.hidden) {
      const o = await ask('api/overview');
      if (own === turn) showOverview(o);
      if (query && query !== failedSearch) await showResults(query, o, own);
    }
  } catch (error) {
    problem = `This page may be out of date: ${error.message}.`;
  }
  if (own !== turn) return;
  Object.assign(byId('notice'), { textContent: problem, hidden: !problem });
  timer = setTimeout(refresh, refreshMillis);
}

function navigate() {
  const query = currentQuery();
  failedSearch = '';
  byId('query').value = query;
  byId('overview').hidden = Boolean(query);
  byId('results').hidden = !query;
  show('results', el('section.muted', {}, 'Searching…'));
  scrollTo(0, 0);
  refresh();
}

byId('search').addEventListener('submit', (event) => {
  event.preventDefault();
  const query = byId('query').value.trim();
  if (query === currentQuery()) navigate();
  else location.hash = encodeURIComponent(query);
});
addEventListener('hashchange', navigate);
navigate();
