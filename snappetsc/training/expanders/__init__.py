"""Which vectors next, at the least cost? Each file here is one answer."""
