"""Saved models and checkpoints: the whole format of docs/saved.md."""
