import csv
import io
import subprocess
import sys

import pytest

import loopsift
from loopsift.cli import main
from loopsift.report.streams import write_csv
from tests.support import cli, cli_json, random_plant, strict_json


@pytest.fixture
def command(monkeypatch, capsys):
    """The command line in this process, which spares its start-up."""

    def call(*arguments, code=0):
        monkeypatch.setattr(sys, "argv", ["loopsift", *map(str, arguments)])
        monkeypatch.setattr("loopsift.cli._set_up_process", lambda: None)
        with pytest.raises(SystemExit) as stop:
            main()
        out, err = capsys.readouterr()
        assert stop.value.code == code, err
        return out if code == 0 else err

    return call


def test_the_first_steps_of_a_new_user():
    assert "evaporator" in cli("example")[0]
    cli("example", "evaporator", "study")
    assert "5893.05" in cli("check", "study/evaporator.toml")[0]
    table = cli("run", "study/evaporator.toml")[0]
    for words in ("X2:F3 P2:F200", "=  X2:F3 T3:F200", "7.022", "X2 0.2196", "With no control", "58  singular"):
        assert words in table
    answer = cli_json("run", "study/evaporator.toml")
    assert list(answer)[:7] == ["run", "state", "evaluator", "counts", "computed", "cached", "seconds"]
    assert list(answer["counts"]) == [
        "total",
        "ok",
        "singular",
        "unstable",
        "infeasible",
        "unpairable",
        "pruned",
        "failed",
    ]
    assert [record["rank"] for record in answer["results"]] == list(range(1, 11))
    assert answer["run"] in cli("runs")[0]


def test_evaluate_gives_the_detail(command, examples):
    answer = strict_json(command("evaluate", "evaporator.toml", "T3:F200", "X2:F3", "--format", "json"))
    (record,) = answer["results"]
    assert record["Z"] == {"cO": [1, 0, 0, 0, 0, 1, 0], "cI": [0, 1, 1], "nq": 2, "v": 0}
    assert sum(record["rga"]["X2"].values()) == pytest.approx(1)
    assert record["setpoints"]["X2"] == pytest.approx(35 + record["backoff"]["X2"])
    assert record["tuning"][0]["kc"] == pytest.approx(4 / record["tuning"][0]["gain"])
    assert "singular" in command("evaluate", "evaporator.toml", "P2:F3", "T3:F200", "--interaction", "full")
    assert not (examples / ".loopsift").exists()


def test_query_formats_and_overrides(command, examples):
    changes = [
        "--set",
        "structure.interaction=full",
        "--set",
        "structure.require=[top_temp]",
        "--set",
        "limits.top_draw=[-1, 1]",
    ]
    command("run", "fractionator.toml", "--name", "r", *changes)
    records = strict_json(command("query", "r", "--all", "--format", "json"))["results"]
    rows = list(
        csv.DictReader(io.StringIO(command("query", "fractionator.toml", *changes, "--all", "--format", "csv")))
    )
    assert len(records) == len(rows) == 3 + 18 + 15
    assert float(rows[0]["objective"]) == records[0]["objective"]
    assert rows[0]["cvs"].split() == records[0]["cvs"]
    assert "unstable: " in command("query", "r", "--status", "unstable")
    assert "Did you mean 'top_temp'" in command("query", "r", "--cv", "toptemp", code=2)
    assert "Did you mean 'r'" in command("status", "R", code=2)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (
            ', "5.88*exp(-27*s)/(50*s+1)"]',
            "]",
            "plant.G row 1 (top_end_point) has 2 entries, but there are 3 inputs (top_draw,",
        ),
        ("speedup", "speedupp", "evaluator.speedupp is an unknown key. Did you mean 'speedup'?"),
        ("[limits]", "[limit]", "Did you mean 'limits'?"),
        ("[limits]", "# [limits]", "plant.top_end_point is an unknown key. If it is a limit, put the line [limits]"),
        ("top_draw = [", "top_drew = [", "Did you mean 'top_draw'?"),
        ('"backoff"', '"backof"', "Did you mean 'backoff'?"),
        ('"decentralized",', '"decentralised",', "Did you mean 'decentralized'?"),
        ('"7.2/(19*s+1)"', "nan", "row 7 (bottom_reflux_temp), column 3 (bottom_duty) is nan"),
        ("mid_duty = 0.1", "mid_duty = nan", "plant.disturbances.mid_duty is nan"),
        ("top_draw = [-0.5", "top_draw = [nan", "NaN"),
        ("7.2/(19*s+1)", "7.2/s", "is integrating"),
        ("7.2/(19*s+1)", "7.2/(19*s-1)", "is unstable"),
        ("7.2/(19*s+1)", "7.2*s", "is improper"),
        ("7.2/(19*s+1)", "exp(s)", "is non-causal"),
        ("7.2/(19*s+1)", "open('x','w')", "unexpected 'open'"),
        ("7.2/(19*s+1)", "s^99999999", "power"),
        ("top_draw = [-0.5, 0.5]", "top_draw = [0.5, -0.5]", "limits.top_draw is crossed"),
        ("top_end_point = [-0.5, 0.5]", "top_end_point = [50, 60]", "nominal problem is infeasible"),
        ("[-0.5, 0.5]", "[-0.5, inf]", "nominal problem is unbounded"),
        ("loops = [1, 3]", "loops = [4, 5]", "structure space is empty"),
        ("# quadratic = { bottom_duty = 0.1", "quadratic = { bottom_duty = -0.1", "cost.quadratic.bottom_duty is -0.1"),
        ("mid_duty = 0.1", "mid_duty = 0,1", "decimal point"),
    ],
)
def test_bad_input_exits_2_and_names_the_file_and_the_cause(command, examples, old, new, words):
    text = (examples / "fractionator.toml").read_text()
    assert old in text
    (examples / "bad.toml").write_text(text.replace(old, new))
    message = command("run", "bad.toml", code=2)
    assert message.startswith("error: bad.toml: ")
    assert words in message
    assert not (examples / ".loopsift").exists()


def test_with_nothing_feasible_the_nearest_miss_names_its_limit(command, examples):
    arguments = ["run", "fractionator.toml", "--set", "plant.disturbances={mid_duty=5,upper_duty=5}"]
    answer = strict_json(command(*arguments, "--all", "--format", "json"))
    limited = ("top_end_point", "side_end_point", "top_draw", "side_draw", "bottom_duty")  # each within 0.5 of zero
    misses = [
        (*max((record["backoff"][name], name) for name in limited), record)
        for record in answer["results"]
        if record["status"] == "infeasible"
    ]
    backoff, name, record = min(misses, key=lambda miss: miss[0])
    assert " ".join(map("{}:{}".format, record["cvs"], record["mvs"])) in answer["advice"]
    assert f"{name} needs a back-off of {backoff:.4g} from each end, where there is room for 0.5" in answer["advice"]


def test_a_missing_extra_is_named(command, examples, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyscipopt", None)
    assert "loopsift[miqp]" in command("run", "wastewater.toml", "--set", "search.kind=miqp", code=1)


def test_an_error_in_the_users_model_names_its_line(command, examples):
    (examples / "evaporator.py").write_text("def build():\n    return 1 / 0\n")
    assert "evaporator.py, line 2 raised ZeroDivisionError" in command("check", "evaporator.toml", code=2)
    assert "exists and differs" in command("example", "evaporator", code=2)


def test_names_cannot_become_formulas():
    plant = random_plant(0, 2, 1) | {"outputs": ["=1+1", '@y, "b"'], "limits": {"=1+1": (-1, 1)}}
    file = io.StringIO()
    write_csv(loopsift.run(loopsift.Study(**plant)), None, file)
    cells = [cell for row in csv.reader(io.StringIO(file.getvalue())) for cell in row]
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "@"))]


@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [(["--help"], {"numpy", "pydantic"}), (["query", "r"], {"casadi", "scipy"}), (["run", "fractionator.toml"], set())],
)
def test_heavy_imports_are_lazy(examples, arguments, unwanted):
    if arguments[0] == "query":
        loopsift.run("fractionator.toml", name="r")
    log = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "loopsift", *arguments], capture_output=True, text=True, check=True
    )
    imported = {line.rpartition("|")[2].strip().partition(".")[0] for line in log.stderr.splitlines()}
    assert not imported & {"ray", "control", "pyomo", "numba", "pandas", "matplotlib", *unwanted}
