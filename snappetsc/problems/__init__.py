"""The ways to give A(p) and b(p), behind one protocol."""
