"""Which c, for this basis and p? Each file here is one answer."""
