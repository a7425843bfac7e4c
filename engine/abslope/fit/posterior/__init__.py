"""The spike-and-slab sampler. `sampler` runs the chains, and `gibbs.advance` is the sweep of one."""
