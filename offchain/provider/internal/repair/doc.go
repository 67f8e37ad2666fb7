// Package repair makes a provider's slots whole and keeps them so. It attests each slot that lacks nothing, and
// fetches from peers what no owner uploads and what the disks have lost.
//
// # Stages
//
// Work comes from the survey of the chain (Assigned), from uploads (Uploaded), from readers (Damaged), from the
// Scrubber and from RebuildLost. Each of them starts the deal's task if it has none. A task repeats one step, in which
// it reads the deal, lists what its slots lack, and does the first of these that applies:
//
//  1. Attest the slots that are whole.
//  2. Heal a damaged shard. This does not queue, as the shard can be challenged.
//  3. Wait, while the owner may still be uploading.
//  4. Fill a slot. The queue lets one slot at a time start downloads, the one that is most worth saving first.
//  5. Retire, if nothing is left.
//
// After a step that fails, the task backs off, and then competes only for half of the places. HealNow, which is for a
// proof or a demand, goes round the tasks, the queue and the places.
//
// # Who owns what
//
// A task is one goroutine, and it alone uses its peers. Its lists of shards are guarded by the Repairer's mutex, which
// is never held across a call to the chain, a peer or a disk. Each rebuild holds one of MaxRepairs places and one
// buffer. Nothing here needs to outlive the process: the chain and the disks say what is left to do.
//
// # Stopping
//
// Stop cancels the tasks and their writes, waits for them, and lets no more start. The Scrubber and RebuildLost run in
// their callers' goroutines, until their contexts end. The only clock is package time, which tests replace by synctest.
package repair
