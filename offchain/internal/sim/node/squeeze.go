package node

// squeeze.patch defines these, by name.
var squeezeQueues, squeezePool func(by int)

// Squeeze divides the batches of the block hook's queues, and the mempool's room, by a number from 1 to 8. A few
// entries then crowd them as hundreds would, so that random tactics get there. It must be called before New.
func Squeeze(by int) {
	squeezeQueues(by)
	squeezePool(by)
}
