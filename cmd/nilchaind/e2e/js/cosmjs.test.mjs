// Stock CosmJS, with message types read from this project's .proto files.
import assert from 'node:assert/strict';
import { join } from 'node:path';
import test from 'node:test';

import { Secp256k1Wallet } from '@cosmjs/amino';
import { DirectSecp256k1Wallet, Registry } from '@cosmjs/proto-signing';
import { AminoTypes, QueryClient, SigningStargateClient, assertIsDeliverTxSuccess, createProtobufRpcClient } from '@cosmjs/stargate';
import { connectComet } from '@cosmjs/tendermint-rpc';
import protobuf from 'protobufjs';

const { devnet, deal, sdk, key } = JSON.parse(process.env.FACTS);
const secret = Uint8Array.from(Buffer.from(key, 'hex'));

const protos = new protobuf.Root();
// The other imports only define options.
protos.resolvePath = (_, name) => {
  if (name.startsWith('nilchain/')) return join(import.meta.dirname, '../../../../proto', name);
  return name.startsWith('cosmos/base/') ? join(sdk, 'proto', name) : null;
};
protos.loadSync(['nilchain/nilstore/v1/tx.proto', 'nilchain/nilstore/v1/query.proto']);
const type = (name) => protos.lookupType(`nilchain.nilstore.v1.${name}`);

const typeUrl = '/nilchain.nilstore.v1.MsgExtendDeal';
const options = (aminoType) => ({
  registry: new Registry([[typeUrl, type('MsgExtendDeal')]]),
  aminoTypes: new AminoTypes({
    [typeUrl]: {
      aminoType,
      toAmino: ({ owner, dealId, epochs }) => ({ owner, deal_id: `${dealId}`, epochs: `${epochs}` }),
      fromAmino: ({ owner, deal_id, epochs }) => ({ owner, dealId: Number(deal_id), epochs: Number(epochs) }),
    },
  }),
  broadcastPollIntervalMs: 200,
});

async function queryDeal() {
  const rpc = createProtobufRpcClient(new QueryClient(await connectComet(devnet.rpc)));
  const request = type('QueryDealRequest').encode({ dealId: deal.deal_id }).finish();
  return type('QueryDealResponse').decode(await rpc.request('nilchain.nilstore.v1.Query', 'Deal', request)).deal;
}

async function extend(wallet, epochs, aminoType = 'nilstore/MsgExtendDeal') {
  const [{ address }] = await wallet.getAccounts();
  const client = await SigningStargateClient.connectWithSigner(devnet.rpc, wallet, options(aminoType));
  const before = await queryDeal();
  const message = { typeUrl, value: { owner: address, dealId: deal.deal_id, epochs } };
  const gas = Math.ceil(1.5 * (await client.simulate(address, [message])));
  assertIsDeliverTxSuccess(await client.signAndBroadcast(address, [message], { amount: [{ denom: 'unil', amount: '1000' }], gas: `${gas}` }));
  assert.equal(Number((await queryDeal()).endEpoch), Number(before.endEpoch) + epochs);
}

test('queries a deal', async () => {
  const found = await queryDeal();
  assert.deepEqual([found.cid, Number(found.size), found.slots.length], [deal.cid, 1000, 12]);
});

test('signs directly', async () => extend(await DirectSecp256k1Wallet.fromKey(secret, 'nil'), 5));

test('signs in amino JSON, as a hardware wallet does', async () => {
  const wallet = await Secp256k1Wallet.fromKey(secret, 'nil');
  await assert.rejects(extend(wallet, 1, 'nilstore/MsgCancelDeal'), /signature verification failed/);
  await extend(wallet, 7);
});
