"""The offline phase: snapshots, the basis, the greedy loop, and building the small model."""
