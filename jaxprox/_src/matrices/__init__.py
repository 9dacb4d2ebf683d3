"""Dense and sparse matrices behind one small interface."""
