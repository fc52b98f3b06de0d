"""Full solves with a KSP, and the defaults that it gets."""
