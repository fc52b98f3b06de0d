"""Readers for the matrices that finite element codes export."""
