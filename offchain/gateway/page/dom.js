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

// keyed marks a node as the same thing from one refresh to the next, wherever it then is among its siblings.
function keyed(key, node) {
  node.dataset.key = key;
  return node;
}

const identity = (node) => `${node.nodeName} ${node.dataset?.key ?? ''}`;

// show makes an element's children like those given. It changes in place only what differs, so the focus and the
// selection stay where they are.
const show = (id, ...children) => patchChildren(byId(id), [...el('div', {}, ...children.flat()).childNodes]);

function patchChildren(parent, wanted) {
  const old = new Map();
  for (const node of parent.childNodes) {
    if (!old.has(identity(node))) old.set(identity(node), []);
    old.get(identity(node)).push(node);
  }
  const children = wanted.map((node) => {
    const same = old.get(identity(node))?.shift();
    if (same) patch(same, node);
    return same ?? node;
  });
  for (const node of [...old.values()].flat()) node.remove();
  // To move a node takes the focus and the selection from it, so the others move round the one that has them.
  const held = children.findIndex(isInUse);
  for (let i = held - 1; i >= 0; i--) {
    if (children[i].nextSibling !== children[i + 1]) children[i + 1].before(children[i]);
  }
  for (let i = held + 1; i < children.length; i++) {
    const place = i === 0 ? parent.firstChild : children[i - 1].nextSibling;
    if (place !== children[i]) parent.insertBefore(children[i], place);
  }
}

function isInUse(node) {
  const selection = getSelection();
  return node.contains(selection.isCollapsed ? document.activeElement : selection.anchorNode);
}

function patch(node, wanted) {
  if (node.isEqualNode(wanted)) return;
  if (node.nodeType === Node.TEXT_NODE) {
    node.data = wanted.data;
    return;
  }
  for (const name of node.getAttributeNames()) {
    if (!wanted.hasAttribute(name)) node.removeAttribute(name);
  }
  for (const { name, value } of wanted.attributes) {
    // The page's policy allows a style to be set as a property, but not as an attribute.
    if (name === 'style') node.style.cssText = value;
    else if (node.getAttribute(name) !== value) node.setAttribute(name, value);
  }
  patchChildren(node, [...wanted.childNodes]);
}

// theirs shows a stranger's text without the marks that reorder or hide what is around it.
const theirs = (text) => el('bdi', {}, text.replace(/[\p{Cc}\u202a-\u202e\u2066-\u2069]/gu, '\ufffd'));

const searchLink = (query, ...children) => el('a', { href: '#' + encodeURIComponent(query) }, ...children);
const listLink = (query, text) => query && el('p.more', {}, el('a', { href: '#?' + query }, text));
// A file opens in another tab, as leaving the page would end its uploads.
const fileLink = (href, text) => el('a.open', { href, target: '_blank', rel: 'noopener' }, text);
const line = (...children) => el('span.line', {}, ...children);
const note = (...children) => el('small.line', {}, ...children);
// whole has all of a CID or an address, however little of it fits, so that what is copied can be searched for.
const whole = (text) => el('small.id', { title: text }, text);
const number = (n) => n.toLocaleString('en');
const count = (n, noun) => `${number(n)} ${noun}${n === 1 ? '' : 's'}`;

function size(bytes) {
  const units = ['B', 'KiB', 'MiB', 'GiB', 'TiB', 'PiB', 'EiB'];
  const power = Math.min(Math.floor(Math.log2(Math.max(bytes, 1)) / 10), units.length - 1);
  return `${number(Number((bytes / 1024 ** power).toFixed(1)))} ${units[power]}`;
}

function bar(part, all, tone = '') {
  const fill = el('span', {});
  fill.style.width = part > 0 ? `max(3px, ${Math.min(100, Math.round((100 * part) / all))}%)` : '0';
  return el(`span.bar.${tone}`, {}, fill);
}

const tones = {
  good: ['active', 'available', 'stored', 'succeeded'],
  busy: ['pending', 'degraded', 'leaving', 'paused', 'absent'],
  bad: ['failing', 'suspect', 'stalled', 'jailed', 'lost', 'void', 'invalid', 'unavailable', 'failed'],
};
const toneOf = (word) => Object.keys(tones).find((tone) => tones[tone].includes(word)) ?? 'idle';
const badge = (word) => el(`span.badge.${toneOf(word)}`, {}, word);
