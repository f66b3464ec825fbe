"""ms-swift, known for 4.6. Nothing is patched: this says how the losses of its SFT and DPO trainers are made up.

Both read the logits only before a label. tests/frameworks/test_ms_swift.py fails if that changes.
"""

from typing import Any

from .methods import has_version, is_made_in, module_of

_SFT, _DPO = "swift.trainers.seq2seq_trainer", "swift.rlhf_trainers.dpo_trainer"
_RLHF = "swift.rlhf_trainers.rlhf_mixin"


def trainer_modules() -> tuple[str, ...]:
    return (_SFT, _DPO, _RLHF, "swift.trainers.mixin") * has_version("swift", "4.")


def loss_of(trainer: Any) -> dict[str, Any]:
    """Changes to the `Loss` of its base class."""
    if not is_made_in(trainer, trainer_modules()):
        return {}
    whole = {"regroup": "batches", "is_sum_over_rows": False, "merges": False}
    if is_made_in(trainer, (_DPO,)) and hasattr(trainer, "running"):
        return whole | {"regroup": "none", "reason": "BCO keeps a running mean of the rewards"}
    if is_made_in(trainer, (_RLHF,)):
        return whole | {"reason": "this loss is ms-swift's own", "reads_only_real": is_made_in(trainer, (_DPO,))}
    is_plain = module_of(trainer.template.compute_sft_loss) == "swift.template.base"
    if not is_made_in(trainer, (_SFT,)) or not is_plain or getattr(trainer.args, "router_aux_loss_coef", None):
        return whole | {"reason": "ms-swift adds to the model's loss here"}
    return {"reads_only_real": trainer.compute_loss_func is None, "merges": False}
