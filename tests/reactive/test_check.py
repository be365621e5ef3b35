import pandas as pd
import pytest

import rpd

# Table 1 of Lenin and Reddy (2014).
VOLTAGES = {1: 1.040, 2: 1.041, 5: 1.033, 8: 1.031, 11: 1.010, 13: 1.041}
RATIOS = {(6, 9): 1.04, (6, 10): 1.01, (4, 12): 1.0, (28, 27): 1.0}
BANKS = {10: 3, 12: 3, 15: 3, 17: 0, 20: 4, 23: 3, 24: 4, 29: 3}


def table(*rows):
    return pd.DataFrame(rows, columns=["control", "bus", "to_bus", "value"])


def test_published_settings_are_solved_as_printed(cli, tmp_path):
    table(
        *(("vm_pu", bus, None, value) for bus, value in VOLTAGES.items()),
        *(("tap_ratio", *buses, value) for buses, value in RATIOS.items()),
        *(("shunt_mvar", bus, None, value) for bus, value in BANKS.items()),
    ).to_csv(tmp_path / "settings.csv", index=False)
    run = cli("verify", "ieee30-orpd", tmp_path / "settings.csv", "--claim", 4.4002, "--json")
    assert run.status == 0
    assert run.json["loss_mw"] == pytest.approx(5.4294, abs=1e-4)
    assert run.json["off_step"] == []
    assert run.json["claim_below_bound"]
    assert any("(bus 21)" in note for note in run.json["notes"])


def test_values_between_steps_or_out_of_range_are_listed():
    settings = table(
        ("tap_ratio", 4, 7, 1.005), ("shunt_mvar", 9, None, 60), ("vm_pu", 2, None, 1.12)
    )
    result = rpd.verify("ieee14-orpd", settings)
    assert not result.feasible
    assert result.off_step.problem.tolist() == ["between steps", "out of range", "out of range"]
    assert ("max_vm_pu", 2) in zip(result.violations.limit, result.violations.bus, strict=True)


def test_moving_what_is_fixed_is_not_feasible():
    result = rpd.verify("ieee14", table(("shunt_mvar", 9, None, 0)))
    assert result.off_step.problem.tolist() == ["not a control"]


@pytest.mark.parametrize(("claim", "below"), [(12.2, True), (12.2646, False)])
def test_a_claim_is_held_against_the_bound(cli, claim, below):
    assert rpd.verify("ieee14-orpd", claim=claim).claim_below_bound is below
    assert ("not ruled out" in cli("verify", "ieee14-orpd", "--claim", claim).out) is not below


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["ieee14"], "nothing to verify"),
        (["ieee14", "--claim", "1", "--demand", "5"], "economic systems only"),
        (["ieee14", "missing.csv"], "missing.csv"),
    ],
)
def test_bad_input(cli, arguments, words):
    run = cli("verify", *arguments)
    assert run.status == 2
    assert words in run.err
