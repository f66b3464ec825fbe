"""The benchmarks' harness gives all contenders the same runs, and reports medians."""

import sys

from conftest import ROOT

sys.path.insert(0, str(ROOT / "bench"))
from harness import Sample, best_option, race


def test_contenders_take_turns_and_the_first_round_does_not_count():
    order = []

    def contender(name):
        return lambda: order.append(name) or len(order)

    samples = race({name: contender(name) for name in "abc"}, rounds=3)
    assert "".join(order) == "abc" + "bca" + "cab" + "abc"
    assert samples == {"a": Sample((6, 8, 10)), "b": Sample((4, 9, 11)), "c": Sample((5, 7, 12))}


def test_a_ratio_is_taken_within_each_round():
    assert f"{Sample((2, 30, 4)) / Sample((1, 10, 8)):.1f}" == "2.0 (0.5 to 3.0)"


def test_one_lucky_run_does_not_choose_an_option():
    lucky, steady = iter([9, 1, 9, 9]), iter([9, 5, 5, 5])
    assert best_option({"lucky": lucky.__next__, "steady": steady.__next__}) == "steady"
