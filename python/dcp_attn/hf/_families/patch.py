"""What a family puts in place of a module's forward."""

from typing import NamedTuple

from .._patches.methods import Function


class Patch(NamedTuple):
    #: forward(running, module, stock_forward, *args, **kwargs). It must be a module's own function, so that it pickles.
    forward: Function
    #: Whether it exchanges tokens. Its first argument is then the hidden states, [1, this rank's tokens, width].
    mixes_tokens: bool = False
    needs_whole_documents: bool = False
    masks_padding: bool = False  # whether padding on the left leaves a mixer's state at zero, with any weights
    counts_columns: bool = False  # whether it reads a token's place in its row
    takes_padding: bool = True  # whether it gives the stock result where a document has padding in it
