"""How bad is this point? Each file here is one answer."""
