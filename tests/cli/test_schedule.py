import csv
from pathlib import Path

import pytest

LINK = """
from dataclasses import dataclass

@dataclass
class Link:
    p_success: float = 0.8
    max_age: int = 30
    start = 1

    def actions(self, age):
        return ["idle", "send"]

    def transitions(self, age, action):
        chance = self.p_success * (action == "send")
        amounts = {"cost": getattr(self, "weight", 1) * age, "sent": action == "send"}
        yield chance, 1, amounts
        yield 1 - chance, min(age + 1, self.max_age), amounts

@dataclass
class Weighted(Link):
    weight: float = 1.0
"""
TABLE = "name,count,weight,p_success\ndoor,2,1,0.855\ncafé,2,2,0.68\npump,2,3,0.525\n"
BOUND = 2 * 17.332241


@pytest.fixture
def line(cli):
    """Write a table of sources, and return the command line that schedules them."""

    def write(table=TABLE, model="Link", encoding="utf-8"):
        Path("link.py").write_text(LINK)
        Path("sources.csv").write_bytes(table.encode(encoding))
        flags = "--sources sources.csv --limit sent=2 --average --slots 800"
        return f"schedule --model link.py:{model} {flags}"

    return write


def test_the_report_and_its_files(cli, line, monkeypatch):
    monkeypatch.setenv("COLUMNS", "60")
    code, out, error = cli(f"{line()} --out rates.csv --plot plan.svg")
    assert (code, error) == (0, "")
    assert "34.66448" in out
    assert all(word in out for word in ("proven", "simulated", "round_robin", "café"))
    assert max(map(len, out.splitlines())) <= 60
    rows = list(csv.DictReader(Path("rates.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row["name"] for row in rows] == ["door", "café", "pump"]
    assert sum(float(row["rate_sent"]) for row in rows) == pytest.approx(1)
    assert "<svg" in Path("plan.svg").read_text()


@pytest.mark.parametrize(("model", "metric"), [("Link", "weighted_cost"), ("Weighted", "cost")])
def test_a_weight_counts_once(data, line, model, metric):
    found = data(line(model=model))
    assert (found["metric"], found["limits"]) == (metric, {"sent": 2})
    assert found["bound"] == pytest.approx(BOUND)
    assert found["estimate"]["low"] < found["estimate"]["mean"] < found["estimate"]["high"]
    assert [source["count"] for source in found["sources"]] == [2, 2, 2]


@pytest.mark.parametrize(
    ("table", "encoding"),
    [
        (TABLE, "utf-16"),
        (TABLE.replace(",", ";").replace(".", ","), "utf-8-sig"),
        (
            "My links\r\n\r\n" + TABLE.replace("p_success", "P Success").replace("\n", "\r\n"),
            "utf-8",
        ),
        ("Weight\tp-success\tcount\n1\t85.5%\t2.0\n\n2\t68%\t2\n3\t52.5%\t2\n", "utf-8"),
        (
            "weight,p_success,place\n,0.855,hall\n2,0.68,\n3,0.525,roof\n"
            + "1,0.855\n2,.68\n3,.525",
            "utf-8",
        ),
    ],
)
def test_tables_as_people_save_them(data, line, table, encoding):
    assert data(line(table, encoding=encoding))["bound"] == pytest.approx(BOUND)


def test_an_empty_cell_takes_the_flag_and_says_so(cli, data, line):
    command = f"{line(TABLE.replace('0.68', ''))} --p-success 0.68"
    assert data(command)["bound"] == pytest.approx(BOUND)
    assert "row 3: p_success is empty" in cli(command)[2]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.68", "high", "row 3, column p_success: p_success must be a number, not 'high'"),
        ("0.68", "1.5", "row 3 (p_success=1.5): "),
        ("0.68", "0,68", "row 3 has more cells than the header"),
        ("door,2", "door,2.5", "row 2, column count: "),
        ("door,2", "door,0", "row 2, column count: "),
        ("door,2", "door,1.000", "row 2, column count: '1.000' could be 1000 or 1"),
        ("2,3,", "2,-3,", "row 4, column weight: "),
        ("p_success", "p_sucess", "did you mean 'p_success'"),
        ("weight", "Count", "two columns named count"),
        ("pump,2,3,0.525", "Total,4", "row 4 looks like a remark or a total"),
        (TABLE.partition("\n")[2], "", "has no sources"),
    ],
)
def test_a_bad_cell_is_named(cli, line, old, new, message):
    code, _, error = cli(line(TABLE.replace(old, new)))
    assert (code, error.count("\n")) == (2, 1)
    assert message in error


def test_shared_queues_are_the_default(cli, data):
    Path("queues.csv").write_text("count,p_arrival\n2,0.2\n1,0.5\n")
    command = "schedule --sources queues.csv --queue-size 2 --max-age 6 --slots 800"
    assert data(f"{command} --limit sampling=1")["model"] == "SharedQueue"
    code, _, error = cli(f"{command} --limit expensive=1")
    assert code == 3
    assert "expensive <= 1 cannot be kept" in error
