"""The data loader: sources, packing, look-ahead and saved state."""
