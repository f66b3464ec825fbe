"""Under `parallelize`, layers that are compiled one by one share their graphs, whatever the batch and its plan."""

import pytest
import torch
from ranks import on_ranks
from torch._dynamo.testing import CompileCounter

from hf import hybrids
from hf.support import GQA, assert_as_stock, build, own_rows, padded, parallelize

pytestmark = on_ranks(2)


def graphs_of(models, **options):
    torch.compiler.reset()
    counter = CompileCounter()
    for layer in parallelize(models[0]).train().model.layers:
        layer.compile(backend=counter, dynamic=True, **options)
    for longest in (90, 71, 50):
        assert_as_stock(*models, padded([row[:longest] for row in own_rows()]))
    return counter.frame_count


@pytest.mark.parametrize("is_checkpointed", [False, True])
@torch._dynamo.config.patch(skip_fwd_side_effects_in_bwd_under_checkpoint=True)  # the stock layer has one
def test_a_layer_has_no_graph_break(is_checkpointed):
    models = build("llama", GQA)
    if is_checkpointed:
        models[0].gradient_checkpointing_enable({"use_reentrant": False})
    assert graphs_of(models, fullgraph=True) == 1


def test_a_recurrent_layer_breaks_only_at_its_mixer():
    models = hybrids.make("LFM2", num_hidden_layers=3, layer_types=["conv", "conv", "full_attention"])
    assert graphs_of(models) == 3  # before the mixer, after it, and the layer of attention
