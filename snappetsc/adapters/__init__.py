"""Bridges from finite element libraries. Each module imports its library, so import the one that you need."""
