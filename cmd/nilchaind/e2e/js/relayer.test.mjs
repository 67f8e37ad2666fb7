// @confio/relayer between two devnets. The tests run in order, on one channel.
import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { createRequire } from 'node:module';
import test from 'node:test';

// The relayer has its own, older CosmJS.
const require = createRequire(createRequire(import.meta.url).resolve('@confio/relayer'));
// Its index loads test helpers, which need a package that it does not declare.
const { IbcClient } = require('./lib/ibcclient');
const { Link } = require('./lib/link');
const { DirectSecp256k1Wallet } = require('@cosmjs/proto-signing');
const { GasPrice } = require('@cosmjs/stargate');
const { HttpClient } = require('@cosmjs/tendermint-rpc');

const { binary, ends } = JSON.parse(process.env.FACTS);
const channel = 'channel-0';
const voucher = `ibc/${createHash('sha256').update(`transfer/${channel}/unil`).digest('hex').toUpperCase()}`;

// The relayer reads packets from the event attributes packet_data and packet_ack. ibc-go v10 has them only
// in hex, so this adds them to what the relayer receives from a node.
function addTextAttributes(value) {
  if (value === null || typeof value !== 'object') return value;
  Object.values(value).forEach(addTextAttributes);
  for (const { key, value: hex } of [...(value.attributes ?? [])]) {
    if (/^packet_(data|ack)_hex$/.test(key)) value.attributes.push({ key: key.slice(0, -4), value: Buffer.from(hex, 'hex').toString() });
  }
  return value;
}

const [a, b] = await Promise.all(ends.map(async ({ rpc, key, home }) => {
  const wallet = await DirectSecp256k1Wallet.fromKey(Buffer.from(key, 'hex'), 'nil');
  const [{ address }] = await wallet.getAccounts();
  const client = await IbcClient.connectWithSigner(rpc, wallet, address, {
    gasPrice: GasPrice.fromString('0unil'), estimatedBlockTime: 300, estimatedIndexerTime: 300, broadcastPollIntervalMs: 200,
  });
  const nilchaind = (input, ...args) => execFileSync(binary, [...args, '--home', home], { input });
  return {
    client,
    address,
    balance: async (denom) => BigInt((await client.query.bank.balance(address, denom)).amount),
    transfer: (to, amount, ...flags) =>
      nilchaind(nilchaind('', 'tx', 'ibc-transfer', 'transfer', 'transfer', channel, to.address, amount, '--yes', ...flags), 'query', 'wait-tx'),
  };
}));
const before = await a.balance('unil');
let link;

test('the stock relayer opens a channel and updates a client', async () => {
  link = await Link.createWithNewConnections(a.client, b.client);
  await link.createChannel('A', 'transfer', 'transfer', 1 /* unordered */, 'ics20-1');
  const { revisionHeight } = await link.updateClient('A');
  assert.equal((await b.client.query.ibc.client.stateTm(link.endB.clientID)).latestHeight.revisionHeight, revisionHeight);
});

test('it cannot read a packet of ibc-go v10', async () => {
  a.transfer(b, '700unil');
  await assert.rejects(link.relayAll(), /packet data/);
});

test('given the attributes that it lacks, it relays a transfer there and back', async () => {
  const { execute } = HttpClient.prototype;
  HttpClient.prototype.execute = async function (request) {
    return addTextAttributes(await execute.call(this, request));
  };
  await link.relayAll();
  assert.equal(await b.balance(voucher), 700n);
  assert.equal(await a.balance('unil'), before - 700n);

  b.transfer(a, `700${voucher}`);
  await link.relayAll();
  assert.equal(await b.balance(voucher), 0n);
  assert.equal(await a.balance('unil'), before);
});

test('given a sequence number too, it has one that timed out refunded', async () => {
  a.transfer(b, '5unil', '--packet-timeout-timestamp', '2000000000');
  assert.equal(await a.balance('unil'), before - 5n);
  const packets = await link.getPendingPackets('A');
  while (BigInt((await b.client.currentTime()).getTime()) * 1_000_000n <= packets[0].packet.timeoutTimestamp) await b.client.waitOneBlock();
  // The relayer copies this answer into its message. For an unordered channel the query says 0, and the message refuses 0.
  await assert.rejects(link.timeoutPackets('A', packets), /next sequence receive cannot be 0/);
  b.client.query.ibc.channel.nextSequenceReceive = async () => ({ nextSequenceReceive: 1n });
  await link.timeoutPackets('A', packets);
  assert.equal(await a.balance('unil'), before);
});
