"""Linear maps of pytrees, which know nothing of penalties."""
