"""Snapshots, the basis and training: distributed work whose cost grows with n."""
