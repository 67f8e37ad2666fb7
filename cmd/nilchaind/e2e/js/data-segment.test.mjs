// FRC-0058 proofs pass between nilchaind and @web3-storage/data-segment, in both directions.
import assert from 'node:assert/strict';
import { spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import test from 'node:test';

import { Aggregate, Inclusion, Piece, Proof } from '@web3-storage/data-segment';

const { binary, folder } = JSON.parse(process.env.FACTS);
const dealSize = 8n << 20n;

const files = [65, 127, 128, 1000, 130_048, 130_049, 1_000_000].map((size) => {
  const path = join(folder, `file-${size}`);
  writeFileSync(path, createHash('shake256', { outputLength: size }).update(`${size}`).digest());
  return { path, piece: Piece.fromPayload(readFileSync(path)) };
});

const run = (input, ...args) => spawnSync(binary, ['aggregate', ...args], { input, encoding: 'utf8' });
function output(...args) {
  const { status, stdout, stderr } = run(...args);
  assert.equal(status, 0, stderr);
  return stdout;
}

const fromJSON = ({ index, path }) => [index, path.map((node) => Uint8Array.from(Buffer.from(node.replace(/^0x/, ''), 'hex')))];
const toJSON = (proof) => ({ index: Number(Proof.offset(proof)), path: Proof.path(proof).map((node) => Buffer.from(node).toString('hex')) });

test('their verifier accepts our proofs, and only for the right file', () => {
  const out = join(folder, 'packed');
  const deal = output('', 'build', ...files.map((file) => file.path), '--size', `${dealSize}`, '--receipts', '--out', out).trim();
  for (const [i, { piece }] of files.entries()) {
    const { cid, inclusion } = JSON.parse(output('', 'prove', join(out, 'receipts', `${i}.json`.padStart(11, '0'))));
    assert.equal(cid, `${piece.link}`);
    const proof = Inclusion.from([fromJSON(inclusion.subtree_proof), fromJSON(inclusion.index_proof)]);
    assert.equal(`${Inclusion.resolveAggregate(proof, piece.link).ok}`, deal);
    assert.ok(Inclusion.resolveAggregate(proof, files[(i + 1) % files.length].piece.link).error);
  }
});

test('our verifier accepts their proofs, and none that was changed', () => {
  const aggregate = Aggregate.build({ pieces: files.map((file) => file.piece), size: Aggregate.Size.from(dealSize) });
  for (const { path, piece } of files) {
    const proof = aggregate.resolveProof(piece.link).ok;
    const receipt = {
      version: 1, cid: `${piece.link}`, deal_cid: `${aggregate.link}`,
      inclusion: { subtree_proof: toJSON(Inclusion.tree(proof)), index_proof: toJSON(Inclusion.index(proof)) },
    };
    output(JSON.stringify(receipt), 'verify', '-', '--offline', '--file', path);
    for (const part of Object.keys(receipt.inclusion)) {
      for (const change of [(p) => (p.index ^= 1), (p) => (p.path[0] = '01'.repeat(32)), (p) => p.path.pop()]) {
        const changed = structuredClone(receipt);
        change(changed.inclusion[part]);
        assert.equal(run(JSON.stringify(changed), 'verify', '-', '--offline').status, 1, `${part}, ${change}`);
      }
    }
  }
});
