"""Every use of PyTorch's internals outside `hf`, and tracing."""
