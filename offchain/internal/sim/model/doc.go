// Package model holds the patches that give the simulator cheap curve arithmetic and small data. They are applied
// to copies of the product's files at build time, and change little but imports and constants.
//
//	curve.patch     runs the formats on internal/harness/modelcurve, where a point is one field element
//	blobs.patch     makes a blob 1 KiB, a shard 8 KiB and an MDU 64 KiB
//	payloads.patch  makes a stripe 2 KiB and the largest payload 512 KiB, for up to 32 validators
//	settings.patch  lets the workers' settings be as small as the data
//	buffers.patch   shrinks the buffers and thresholds that are not settings
//	processor.patch lets a client's commitments take simulated time
//	pauses.patch    slows two loops that would use up the CPU
//
// An MDU keeps its price and its gas, and a shard its bond. Headers, proofs and blocks keep their sizes.
// The command in script/ holds the model to the real code.
package model
