// Uploads go one at a time. The token stays in its field, and is stored nowhere.

let maxUploadSize = 0;
let uploadQueue = Promise.resolve();
// Each upload that is not stored is in one of these, by its row.
const unfinished = new Set();
const failed = new Set();

const lostConnection = 'The connection to the gateway was lost. Check your network.';

function refusal(status, answer) {
  if (status === 401) return new Error('The token is wrong.');
  return new Error(answer?.message ?? `The gateway did not answer; a server on the way said HTTP ${status}.`);
}

// checkToken comes before the file. A browser reports a refusal that arrives while it is sending as a lost connection.
async function checkToken(token, signal) {
  if (!token) throw new Error('Enter the gateway’s token.');
  if (!/^[!-~]+$/.test(token)) throw refusal(401);
  const response = await fetch('api/token', { headers: { Authorization: `Bearer ${token}` }, signal }).catch(() => {
    throw new Error(lostConnection);
  });
  if (!response.ok) throw refusal(response.status, await response.json().catch(() => undefined));
}

async function checkFile(file) {
  if (file.size > maxUploadSize) throw new Error(`This gateway takes at most ${size(maxUploadSize)}.`);
  await (file.size ? file.slice(0, 1) : file).arrayBuffer().catch(() => {
    throw new Error('This cannot be read. It is a folder, or it has changed since you chose it.');
  });
}

// send uses XMLHttpRequest, as fetch cannot report an upload's progress.
function send(file, token, signal, report) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open('PUT', 'piece');
    request.responseType = 'json';
    request.setRequestHeader('Authorization', `Bearer ${token}`);
    request.upload.onprogress = (event) => report(event.loaded);
    request.onerror = () => reject(new Error(lostConnection));
    request.onabort = () => reject(signal.reason);
    request.onload = () => {
      if (request.status === 200 && request.response?.cid) resolve(request.response);
      else reject(refusal(request.status, request.response));
    };
    signal.onabort = () => request.abort();
    request.send(file);
  });
}

async function store(file, signal, report) {
  const token = byId('token').value.trim();
  await checkFile(file);
  await checkToken(token, signal);
  signal.throwIfAborted();
  report(0);
  return send(file, token, signal, report).catch(async (error) => {
    await checkFile(file);
    throw error;
  });
}

// storedView links to the file, and not to its deal, which may hold other files too.
function storedView(file, { cid, deal_id: deal }) {
  const name = encodeURIComponent(file.name.toWellFormed?.() ?? file.name);
  return [
    badge('stored'), ' ', searchLink(cid, `In deal ${deal}`), ' · ', fileLink(`piece/${cid}?filename=${name}`, 'Open'),
    el('div', {}, el('code', {}, cid)),
  ];
}

// enqueue gives an upload its turn. Its row has one button throughout, which therefore keeps the focus.
function enqueue(file, row) {
  const [state, button] = [row.querySelector('.state'), row.querySelector('button')];
  const control = new AbortController();
  const finish = (...children) => {
    unfinished.delete(row);
    state.replaceChildren(...children);
    showUploads();
  };
  const fail = (message) => {
    if (!control.signal.aborted) failed.add(row);
    Object.assign(button, { textContent: 'Try again', hidden: false, onclick: () => enqueue(file, row) });
    finish(el('small.bad', {}, message));
  };
  const report = (sent) => {
    // Once the gateway has all of a file, it stores it whatever the page does.
    button.hidden = sent >= file.size;
    patchChildren(state, [note(button.hidden ? 'Storing with providers' : 'Sending'), bar(sent, file.size)]);
  };
  button.textContent = 'Cancel';
  button.onclick = () => {
    control.abort();
    fail('Cancelled.');
  };
  failed.delete(row);
  unfinished.add(row);
  state.replaceChildren(note('Waiting'));
  showUploads();
  uploadQueue = uploadQueue.then(async () => {
    try {
      const stored = await store(file, control.signal, report);
      button.hidden = true;
      finish(...storedView(file, stored));
    } catch (error) {
      if (!control.signal.aborted) fail(error.message);
    }
  });
}

function upload(file) {
  const title = line(el('strong', {}, theirs(file.name)), ` · ${size(file.size)}`);
  const row = el('div.upload', {}, el('div', {}, title, el('div.state', {})), el('button', { type: 'button' }));
  byId('uploads').prepend(row);
  enqueue(file, row);
}

// showUploads keeps them in mind while results hide their rows.
function showUploads() {
  const parts = [
    unfinished.size && `${count(unfinished.size, 'upload')} under way`,
    failed.size && `${count(failed.size, 'upload')} failed`,
  ];
  const summary = parts.filter(Boolean).join(', ');
  byId('upload-summary').hidden = !summary || !byId('overview').hidden;
  show('upload-summary', el('a', { href: '#' }, summary));
}

addEventListener('beforeunload', (event) => {
  if (unfinished.size) event.preventDefault();
});

byId('files').addEventListener('change', (event) => {
  [...event.target.files].forEach(upload);
  event.target.value = '';
});

// A file dropped anywhere counts: the browser would otherwise leave the page to show it.
for (const type of ['dragover', 'dragleave', 'drop']) {
  addEventListener(type, (event) => {
    if (!maxUploadSize || !event.dataTransfer.types.includes('Files')) return;
    event.preventDefault();
    byId('drop').classList.toggle('over', type === 'dragover');
    if (type !== 'drop') return;
    location.hash = '';
    [...event.dataTransfer.files].forEach(upload);
  });
}
