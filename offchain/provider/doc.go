// Package provider is the worker that stores deals' shards. It takes the uploads that the chain
// has assigned to it, attests whole slots, serves them, proves each epoch that it holds them,
// rebuilds from peers what it lacks, and gives back the disk of what it no longer has to keep.
package provider
