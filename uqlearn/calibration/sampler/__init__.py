"""The sampler of a posterior: its modes, a proposal that bends, and the levels that fit it."""
