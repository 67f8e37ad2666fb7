// Package provider is the worker that stores deals' shards. It takes the uploads that the chain
// has assigned to it, attests whole slots, serves them, proves each epoch that it holds them,
// rebuilds from peers what it lacks, and gives back the disk of what it no longer has to keep.
//
// This package wires the parts, and has the server, the survey of the chain and the reclaiming. Of those in internal/,
// repair attests and rebuilds, proving answers challenges and demands, and catalog finds files in aggregates. Who may
// read is for till (vouchers and the free allowance), successor and refusing to say. They all rest on disks, chainview
// (what is known of the chain), shard (the checks) and fees (the worker's key).
package provider
