import pytest

import aoilp

SMALL = "approximate --queue-size 2 --max-age 6 --precision 0.01"


def test_the_json_is_what_the_function_gives(data):
    found = data(f"{SMALL} --average --seed 3")
    queue = aoilp.SharedQueue(queue_size=2, max_age=6)
    near = aoilp.approximate(queue, average=True, precision=0.01, seed=3)
    assert (found["bound"], found["gap"], found["discount"]) == (near.bound, near.gap, None)
    assert aoilp.Estimate(**found["estimate"]) == near.estimate
    assert {row["packets"]: row["threshold"] for row in found["thresholds"]} == near.rule.thresholds
    assert found["baseline_rates"]["never_sample"]["expensive"]["mean"] == pytest.approx(
        1 / 6, 1e-3
    )


def test_the_report_says_what_is_proven_and_fits_the_screen(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("COLUMNS", "60")
    code, out, _ = cli(f"{SMALL} --p-success 0.3 --out rule.h")
    lines = out.splitlines()
    assert code == 0
    assert max(map(len, lines)) <= 60
    assert any(line.startswith("Bound") and "proven" in line for line in lines)
    assert any(line.startswith("Rule") and "simulated" in line for line in lines)
    assert "newest_age" in (tmp_path / "rule.h").read_text()


def test_a_wide_gap_points_to_solve(cli):
    _, out, _ = cli("approximate --expensive-cost 1000 --precision 0.01")
    assert "The gap is wide" in out
    assert "'aoilp solve'" in out


def test_a_queue_too_large_to_solve_points_here(cli):
    code, _, error = cli("solve --queue-size 32 --max-age 100")
    assert code != 0
    assert "aoilp approximate" in error


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--budget sampling=0.2", "no budgets"),
        ("--minimize expensive", "only minimize 'cost'"),
        ("--out rule.txt", ".h"),
        ("--precision 2", "precision"),
    ],
)
def test_refusals_take_one_line(cli, flags, message):
    code, out, error = cli(f"approximate {flags}")
    assert (code, out, error.count("\n")) == (2, "", 1)
    assert message in error
