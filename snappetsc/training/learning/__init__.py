"""Finding a split form from assembled systems: its terms, and fits of their coefficients."""
