// The page shows the overview, or what follows the # in its address: a search, or after a ? a page of a list.

const refreshMillis = 1000;
// An overview that has not come by then counts as lost, and the last one as out of date.
const overviewMillis = 5000;
// A search may have to ask providers.
const resultsMillis = 60_000;

// latest is the last overview that came, and firstOverview is settled once there is one.
let latest;
let settleFirst;
const firstOverview = new Promise((resolve) => { settleFirst = resolve; });
// overviewProblem says why latest may be out of date, and resultsProblem why the results may be.
let overviewProblem = '';
let resultsProblem = '';
// view is aborted when the address changes.
let view = new AbortController();

const pause = (millis) => new Promise((resolve) => { setTimeout(resolve, millis); });

// untilVisible keeps a page that nobody sees from asking anything.
async function untilVisible() {
  while (document.hidden) {
    await new Promise((resolve) => { document.addEventListener('visibilitychange', resolve, { once: true }); });
  }
}

// ask throws an error that is final if asking again would not help.
async function ask(path, millis) {
  const response = await fetch(path, { signal: AbortSignal.timeout(millis) }).catch(() => undefined);
  const answer = await response?.json().catch(() => undefined);
  if (!answer) throw new Error('the gateway does not answer');
  if (!response.ok) throw Object.assign(new Error(answer.message), { final: response.status < 500 });
  return answer;
}

// showVerdict also takes the colour out of whatever may no longer be true.
function showVerdict() {
  const doubt = overviewProblem ? ['Unknown', overviewProblem] : latest && doubtOf(latest);
  const problem = doubt?.[1] ?? resultsProblem;
  show('tiles', tileViews(latest, doubt));
  show('notice', problem && `This page may be out of date: ${problem}.`);
  byId('notice').hidden = !problem;
  document.body.classList.toggle('stale', Boolean(problem));
}

function showOverview(o) {
  const { trouble, totals, providers } = o;
  maxUploadSize = o.max_upload_size;
  byId('upload').hidden = !maxUploadSize && !byId('uploads').hasChildNodes();
  byId('trouble').hidden = !trouble.total;
  show('upload-limit', `up to ${size(maxUploadSize)}`);
  show('chain', theirs(o.chain_id), ` · block ${number(o.height)}`);
  show('trouble-count', `${trouble.complete ? '' : 'at least '}${number(trouble.total)}, the worst first`);
  show('troubled', dealList(trouble, 'More deals in trouble', 'They have just recovered.'));
  show('deals', dealList(o, 'Older deals', 'Nothing is stored yet.'));
  show('segments', orElse(o.history.latest.map(segmentRow), 'No segment has closed yet.'));
  show('candidates', orElse(o.candidates.map(candidateRow), 'No payload is being kept.'));
  show('provider-count', providers.length < totals.providers
    ? `${providers.length} of ${number(totals.providers)}: any that are out of service, and the fullest`
    : number(totals.providers));
  show('providers', providers.length ? providerTable(providers, o) : nothing('None has registered.'));
}

async function followOverview() {
  for (;; await pause(refreshMillis)) {
    if (document.hidden) {
      overviewProblem = 'it is being refreshed';
      showVerdict();
      await untilVisible();
    }
    try {
      latest = await ask('api/overview', overviewMillis);
      overviewProblem = '';
      showOverview(latest);
      settleFirst();
    } catch (error) {
      overviewProblem = error.message;
    }
    showVerdict();
  }
}

// followResults asks again only while there is something to follow: a search that misses may ask every provider.
async function followResults(path, render, signal) {
  for (let again = true; again && !signal.aborted;) {
    const began = performance.now();
    const [found, error] = await ask(path, resultsMillis).then((answer) => [answer], (cause) => [undefined, cause]);
    if (found) await firstOverview;
    if (signal.aborted) return;
    if (found) show('results', render(found));
    else if (error.final) show('results', card('miss-card', 'Nothing found', el('code', {}, theirs(error.message))));
    resultsProblem = error && !error.final ? error.message : '';
    showVerdict();
    again = found ? !found.names || found.deals.length > 0 || Boolean(found.account) : !error.final;
    await pause(Math.max(refreshMillis, Math.min(4 * (performance.now() - began), overviewMillis)));
    await untilVisible();
  }
}

const currentList = () => (location.hash.startsWith('#?') ? location.hash.slice(2) : '');

function currentQuery() {
  if (currentList()) return '';
  try {
    return decodeURIComponent(location.hash.slice(1));
  } catch {
    return location.hash.slice(1);
  }
}

function navigate() {
  const [list, query] = [currentList(), currentQuery()];
  const main = document.querySelector('main');
  // The link that was followed is about to go, and the keyboard would have to start again from the top.
  if (main.contains(document.activeElement)) main.focus({ preventScroll: true });
  view.abort();
  view = new AbortController();
  resultsProblem = '';
  byId('query').value = query;
  byId('overview').hidden = Boolean(list || query);
  byId('results').hidden = !list && !query;
  show('results', el('section.muted', {}, 'Searching…'));
  showUploads();
  showVerdict();
  scrollTo(0, 0);
  if (list) followResults(`api/list?${list}`, (page) => listView(page, list), view.signal);
  if (!query) return;
  followResults(`api/search?q=${encodeURIComponent(query)}`, (found) => resultViews(found, latest), view.signal);
}

byId('search').addEventListener('submit', (event) => {
  event.preventDefault();
  const query = byId('query').value.trim().toWellFormed?.() ?? byId('query').value.trim();
  if (query && query === currentQuery()) navigate();
  else location.hash = encodeURIComponent(query);
});
addEventListener('hashchange', navigate);
navigate();
followOverview();
