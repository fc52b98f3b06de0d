"""TSQR and the few collectives: the only users of raw MPI."""
