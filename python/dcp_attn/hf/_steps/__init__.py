"""Whole optimizer steps: which micro-batches run together in a pass, on which rank, and with which rows."""
