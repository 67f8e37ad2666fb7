// Uploads go one at a time. The token stays in its field, and is stored nowhere.

let maxUploadSize = 0;
let uploadQueue = Promise.resolve();

// send uses XMLHttpRequest, as fetch cannot report an upload's progress.
function send(file, token, report) {
  return new Promise((resolve, reject) => {
    const request = new XMLHttpRequest();
    request.open('PUT', 'piece');
    request.responseType = 'json';
    request.setRequestHeader('Authorization', `Bearer ${token}`);
    request.upload.onprogress = (event) => report(event.loaded);
    request.onerror = () => reject(new Error('The upload failed. Check the token, and that this is a file and not a folder.'));
    request.onload = () => {
      if (request.status === 200) resolve(request.response);
      else if (request.status === 401) reject(new Error('The token is wrong.'));
      else reject(new Error(request.response?.message ?? `HTTP ${request.status}`));
    };
    request.send(file);
  });
}

function upload(file) {
  const state = el('div', {}, note('Waiting'));
  byId('uploads').prepend(el('div.upload', {}, line(el('strong', {}, theirs(file.name)), ` · ${size(file.size)}`), state));
  const token = byId('token').value.trim();
  uploadQueue = uploadQueue.then(async () => {
    try {
      if (!/^[!-~]+$/.test(token)) throw new Error('Enter the gateway’s token, then choose the file again.');
      if (file.size > maxUploadSize) throw new Error(`This gateway takes at most ${size(maxUploadSize)}.`);
      const stored = await send(file, token, (sent) =>
        state.replaceChildren(note(sent < file.size ? 'Sending' : 'Storing with providers'), bar(sent, file.size)));
      state.replaceChildren(badge('stored'), ' ', searchLink(stored.deal_id, `Deal ${stored.deal_id}`), ' · ',
        el('a.open', { href: fileURL(stored.cid, file.name) }, 'Open'), el('div', {}, el('code', {}, stored.cid)));
    } catch (error) {
      state.replaceChildren(el('small.bad', {}, error.message));
    }
  });
}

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
