"""Transfer functions, eigenvalues and the like, built on the public interface."""
