package payer

import "context"

// Tend is one turn of Run.
func (p *Payer) Tend(ctx context.Context) error { return p.tend(ctx) }
