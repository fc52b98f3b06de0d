"""Step 3 of Algorithm 1: the choice of rows. One file a sampler."""
