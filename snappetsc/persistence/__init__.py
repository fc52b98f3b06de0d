"""Between a SNAP object and its files: saved models and checkpoints. The container is in `io.saved`."""
