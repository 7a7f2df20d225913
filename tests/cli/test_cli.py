import io
import json
import os
import re
import signal
import subprocess
import sys
import time

import naive
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import fastinfl as fi
from fastinfl.cli.main import main

MODEL = "jobs.csv --response prestige --predictors income,education"
COMMANDS = ["report", "screen", "scan --size 1-3", "groups --group type", "overturn --coef income"]
COMMANDS += ["test", "test --coef income --coef education"]
COMMANDS += ["outliers"]


@pytest.fixture
def run(duncan, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    duncan.rename_axis("job").to_csv("jobs.csv")

    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_demo(run):
    lines = run("demo").out.splitlines()
    assert len(lines) <= 24
    assert max(map(len, lines)) <= 100
    said = " ".join(" ".join(lines).split())
    assert all(f"{star} giant outlier" in said for star in (11, 20, 30, 34))
    assert "0 stars are outliers" in said
    assert "the slope is -0.41" in said  # as in Rousseeuw and Leroy
    singly = re.search(r"miles, not km 50,000 (\S+) 50,000 no fault 949,980 0 0", said)[1]
    assert int(singly.replace(",", "")) < 5000
    assert "without the outliers 0.300" in said


def test_outliers_lists_the_suspects_worst_first(run):
    rng = np.random.default_rng(11)
    X, y = rng.normal(size=(300, 2)), rng.normal(size=300)
    y[:25] += 40 + np.arange(25)
    X[100:105, 0] += 30
    y[100:105] -= 500
    pd.DataFrame(X, columns=["a", "b"]).assign(y=y).to_csv("bad.csv", index=False)
    bad = np.r_[:25, 100:105]
    found = strict_json(run("outliers bad.csv -y y --alpha 0.01 --format json").out)
    listed = pd.DataFrame(found["results"])
    assert sorted(listed["row"] - 1) == bad.tolist()
    assert (found["counts"], found["alpha"]) == ({"shown": 30, "doubtful": 0}, 0.01)
    assert listed["t"].abs().is_monotonic_decreasing
    rows = listed["row"].to_numpy() - 1
    assert listed["kind"].tolist() == fi.outliers(fi.fit(X, y), 0.01)["kind"][rows].tolist()
    design = sm.add_constant(X)
    clean = sm.OLS(np.delete(y, bad), np.delete(design, bad, axis=0)).fit()
    predicted = clean.get_prediction(design[rows])
    np.testing.assert_allclose(listed["t"], (y[rows] - predicted.predicted) / predicted.se_obs)

    said = " ".join(run("outliers bad.csv -y y --html page.html").out.split())
    assert "worst first: 20 of 30" in said
    assert "30 rows are shown to be outliers" in said
    assert "level 0.05" in said
    printed = run("outliers bad.csv -y y --top 3 --format csv")
    assert pd.read_csv(io.StringIO(printed.out))["row"].tolist() == listed["row"][:3].tolist()
    assert "30 rows are shown" in printed.err


def test_outliers_when_there_are_none(run, tmp_path):
    noise = np.random.default_rng(0).normal(size=(50, 2))
    pd.DataFrame(noise, columns=["x", "y"]).to_csv("noise.csv", index=False)
    assert "No row is shown to be an outlier" in run("outliers noise.csv -y y").out
    assert run("outliers noise.csv -y y --format csv").out == "row,verdict,kind,t,robust_distance\n"
    (tmp_path / "line.csv").write_text("x,y\n" + "".join(f"{i},{2 * i}\n" for i in range(9)))
    assert "The fit is exact" in run("outliers line.csv -y y --html page.html").out


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_in_every_format(run, command, tmp_path):
    name, *own = command.split()
    line = " ".join([name, MODEL, *own])
    table = run(f"{line} --html page.html")
    assert ("counted from 1" in " ".join(table.out.split()), table.err) == (True, "")
    assert "counted from 1" in (tmp_path / "page.html").read_text()
    assert not run(f"{line} --id job --out found.json").out
    found = strict_json((tmp_path / "found.json").read_text())
    assert (found["fit"]["n"], found["rows_are"]) == (45, "named by 'job'")
    assert len(pd.read_csv(io.StringIO(run(f"{line} --format csv").out))) == len(found["results"])


def test_rows_count_from_one_or_go_by_label(run, duncan):
    twin = naive.rows(duncan[["income", "education"]].to_numpy(), duncan["prestige"].to_numpy())
    first = strict_json(run(f"screen {MODEL} --id job --format json").out)["results"][0]
    assert (first["row"], first["label"]) == (6, "minister")
    assert first["dfbetas"]["income"] == pytest.approx(twin["dfbetas"][5, 1])
    for rows in ("--exclude 5-6", "--id job --exclude minister"):
        found = strict_json(run(f"screen {MODEL} {rows} --top 1 --format json").out)
        assert [entry["row"] for entry in found["results"]] == [16]
    pairs = pd.read_csv(io.StringIO(run(f"scan {MODEL} --by cooks_d --id job --format csv").out))
    assert pairs.iloc[0, :4].tolist() == [6, 16, "minister", "conductor"]
    assert "minister" not in run(f"scan {MODEL} --id job --exclude minister").out
    assert "rows 6 and 16 move the coefficients far as a set" in run(f"report {MODEL}").out
    assert "n = 43" in run(f"report {MODEL} --without 6 16").out


def test_notes_and_values_that_json_lacks(run, tmp_path):
    lines = ["id,x,d,y", *(f"r{i},{i},0,{i}" for i in range(5)), "=1+1,5,0,9", "e,6,1,2", "f,7,0,"]
    (tmp_path / "odd.csv").write_text("\n".join(lines))
    printed = run("screen odd.csv -y y --id id --format json")
    assert printed.err.startswith(
        "note: Dropped 1 of 8 rows for missing cells, first 'y' in line 9"
    )
    found = strict_json(printed.out)["results"]
    assert [entry["studentized_external"] for entry in found[:2]] == [None, "Infinity"]
    assert "\n6,'=1+1," in run("screen odd.csv -y y --id id --format csv").out


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("", 2, "COMMAND"),
        ("report jobs.csv", 2, "--response"),
        ("report none.csv -y y", 1, "no file none.csv"),
        ("report jobs.csv -y prestige", 1, "--id"),
        (f"screen {MODEL} --by cook", 1, "Did you mean 'cooks_d'"),
        (f"screen {MODEL} --top 0", 1, "top must be"),
        (f"outliers {MODEL} --top 0", 1, "--top must be"),
        (f"outliers {MODEL} --alpha 5", 1, "--alpha must be"),
        (f"screen {MODEL} --out a.html", 2, "--html"),
        (f"scan {MODEL} --size 4-2", 2, "2-4"),
        (f"scan {MODEL} --size 44", 1, "from 1 to 41"),
        (f"scan {MODEL} --exclude 0", 1, "Count from 1 to 45"),
        (f"scan {MODEL} --id job --exclude king", 1, "label 'king'"),
        (f"report {MODEL} --out ./jobs.csv", 1, "is the input"),
        (f"report {MODEL} --html jobs.csv", 1, "is the input"),
        ("report j*.csv -y prestige --id job --out jobs.csv", 1, "is the input"),
        (f"report {MODEL} --html a --out a", 2, "same file"),
        (f"report {MODEL} --out no/such", 1, "does not exist"),
        (f"overturn {MODEL} --coef incom", 1, "Did you mean 'income'"),
        ("report jobs.csv --formula prestige~log(", 1, "formula"),
    ],
)
def test_errors_are_one_line(run, line, status, message):
    printed = run(line, status)
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err


@pytest.mark.parametrize("line", ["--help", "--version", *(c.split()[0] + " -h" for c in COMMANDS)])
def test_help(line, capsys):
    with pytest.raises(SystemExit, match="0"):
        main(line.split())
    assert (fi.__version__ if line == "--version" else "examples:") in capsys.readouterr().out


def test_a_pipe_in_an_ascii_terminal():
    data = "id,x,y\na,1,1\nb,2,3\nc,3,2\nd,4,5\ne,5,4\nZoë,6,9\n".encode()
    line = [sys.executable, "-m", "fastinfl", "screen", "-", "-y", "y", "--id", "id"]
    env = os.environ | {"PYTHONIOENCODING": "ascii"}
    assert b"Zo\\xeb" in subprocess.run(line, input=data, env=env, capture_output=True).stdout


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_stops_a_scan_and_keeps_the_old_output(tmp_path):
    values = np.random.default_rng(0).normal(size=(20_000, 2))
    values[0, 0] = np.nan  # its note says that the fit is made
    pd.DataFrame(values, columns=["x", "y"]).to_csv(tmp_path / "data.csv", index=False)
    (tmp_path / "out.csv").write_text("old")
    line = [
        "-m",
        "fastinfl",
        "scan",
        "data.csv",
        "-y",
        "y",
        "--size",
        "3",
        "--method",
        "exhaustive",
        "--out",
        "out.csv",
    ]
    with subprocess.Popen(
        [sys.executable, *line], cwd=tmp_path, stderr=subprocess.PIPE, text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:  # fmt: skip
        try:
            process.stderr.readline()
            time.sleep(1)
            process.send_signal(signal.SIGINT)
            assert (process.wait(60), process.stderr.read()) == (130, "error: Interrupted.\n")
        finally:
            process.kill()
    assert (tmp_path / "out.csv").read_text() == "old"


def test_pages_of_groups_and_scans_lead_with_the_result(run, duncan, tmp_path):
    run(f"groups {MODEL} --group type --html groups.html")
    page = (tmp_path / "groups.html").read_text()
    pattern = r"<li>The largest move: without (\w+), (\w+) goes from \S+ to (\S+),"
    group, coef, after = re.search(pattern, page).groups()
    rest = sm.OLS.from_formula("prestige ~ income + education", duncan[duncan["type"] != group])
    assert float(after) == pytest.approx(rest.fit().params[coef], rel=1e-3)
    assert "<img" in page
    assert "white-space:nowrap" in page
    assert "is minister, conductor." in run(f"scan {MODEL} --id job --size 2 --by cooks_d").out


def test_a_variable_with_one_dummy_names_its_coefficient(run, duncan):
    duncan.assign(rich=np.where(duncan["income"] > 40, "yes", "no")).to_csv("jobs.csv")
    line = "overturn jobs.csv --formula prestige~rich*education+type --coef"
    assert "rich[T.yes]" in run(f"{line} rich").out
    assert "type[T.wc]" in run(f"{line} type-rich", status=1).err


def test_tests_of_terms_lists_and_functions(run, duncan):
    formula = "prestige~income+education+type"
    fit, line = fi.fit_formula(formula, duncan), f"test jobs.csv --formula {formula} --format json"
    for given, coef in {
        "--coef TYPE": "type",
        "--coef income --coef education": ["income", "education"],
        "--coef=-income/education": "-income/education",
        "--coef ame(type[wc])": "type[T.wc]",
    }.items():
        [entry] = strict_json(run(f"{line} {given}").out)["results"]
        assert entry["p_value"] == pytest.approx(fit.test(coef).p_value)
        assert entry.get("statistic", entry.get("t")) == pytest.approx(fit.test(coef).statistic)
    assert [entry["name"] for entry in strict_json(run(line).out)["results"]] == fit.names
    assert "no ratio" in run(f"{line} --exponentiate", status=1).err
    assert "joint test" in run(f"{line} --exponentiate --coef type", status=1).err
    assert "joint test" in run(f"scan jobs.csv --formula {formula} --coef type", status=1).err
    rates = run(f"{line} --family poisson --exponentiate --coef 10*income").out
    slope = fi.fit_formula(formula, duncan, family="poisson").coef[1]
    assert strict_json(rates)["results"][0]["coef"] == pytest.approx(np.exp(10 * slope))
