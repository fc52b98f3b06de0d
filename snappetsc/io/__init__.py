"""Model files in; results and saved models out."""
