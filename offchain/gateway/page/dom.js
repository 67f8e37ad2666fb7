'use strict';

// Everything from the chain or from a user reaches the page as a text node, through el.

const byId = (id) => document.getElementById(id);

// el makes an element from a name such as "span.badge.good", its properties and its children.
function el(name, properties, ...children) {
  const [tag, ...classes] = name.split('.');
  const node = Object.assign(document.createElement(tag), properties);
  node.classList.add(...classes.filter(Boolean));
  node.append(...children.flat().filter((child) => child || child === 0));
  return node;
}

// show changes only the children that differ, which keeps the focus and the selection in the rest.
function show(id, ...children) {
  const parent = byId(id);
  const wanted = children.flat().filter(Boolean);
  wanted.forEach((node, i) => {
    const old = parent.childNodes[i];
    if (!old) parent.append(node);
    else if (!old.isEqualNode(node)) old.replaceWith(node);
  });
  while (parent.childNodes.length > wanted.length) parent.lastChild.remove();
}

// theirs shows a stranger's text without the marks that reorder or hide what is around it.
const theirs = (text) => el('bdi', {}, text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, '\ufffd'));

const searchLink = (query, ...children) => el('a', { href: '#' + encodeURIComponent(query) }, ...children);
const line = (...children) => el('span.line', {}, ...children);
const note = (...children) => el('small.line', {}, ...children);
const number = (n) => n.toLocaleString('en');
const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? '' : 's'}`;
const short = (text) => (text.length > 24 ? `${text.slice(0, 12)}…${text.slice(-8)}` : text);

function size(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${number(Number((bytes / 1024 ** power).toFixed(1)))} ${units[power]}`;
}

function bar(part, whole, tone = '') {
  const fill = el('span', {});
  fill.style.width = part > 0 ? `max(3px, ${Math.min(100, Math.round((100 * part) / whole))}%)` : '0';
  return el(`span.bar.${tone}`, {}, fill);
}

const tones = {
  active: 'good', available: 'good', stored: 'good',
  pending: 'busy', degraded: 'busy', leaving: 'busy', paused: 'busy', absent: 'busy',
  failing: 'bad', suspect: 'bad', stalled: 'bad', jailed: 'bad', lost: 'bad', void: 'bad', invalid: 'bad', unavailable: 'bad',
};
const badge = (word) => el(`span.badge.${tones[word] ?? 'idle'}`, {}, word);
