import runpy
import subprocess
import sys

import pandas as pd
import pytest
from helpers import IV, ROOT, fit, flat, without_pixels

import dcpanel as dc
from dcpanel.cli import main

KEYS = ["--entity", "id", "--time", "t"]


@pytest.fixture
def file(panel, tmp_path):
    panel.to_csv(tmp_path / "panel.csv", index=False, sep=";", decimal=",")
    return str(tmp_path / "panel.csv")


def test_demo(capsys, tmp_path):
    with without_pixels():
        assert main(["demo", "--out", str(tmp_path / "demo.html")]) == 0
    output = capsys.readouterr().out
    assert output.startswith("Simulated data")
    assert f"VLT | {dc.datasets.simulated_truth().VLT.mean():.3f}" in flat(output)
    assert "Against the truth" in (tmp_path / "demo.html").read_text("utf-8")


def test_fit_prints_what_the_library_gives(capsys, panel, file, tmp_path):
    proxies = panel.groupby("t")[["w", "z"]].mean()
    proxies.to_csv(tmp_path / "proxies.csv")
    options = ["--by", "g", "--vcov", "two_way", "--subset", "t > 4", "--method", "fixed"]
    assert main(["fit", file, IV, *KEYS, *options, "--proxies", str(tmp_path / "proxies.csv")]) == 0
    res = fit(IV, panel, vcov="two_way", subset="t > 4")
    wide, output = res.economy_wide(proxies, method="fixed"), capsys.readouterr().out
    assert all(
        str(part) in output
        for part in (res, res.mean_group("g"), wide.summary(), wide.mean_group("g"))
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["fit", "absent.csv", "y ~ x", *KEYS], "no file absent.csv"),
        (["fit", "FILE", "y ~ xx", *KEYS], "Did you mean 'x'"),
        (["fit", "FILE", "y ~ x", *KEYS, "--by", "kind"], "changes within"),
        (["fit", "FILE", "y ~ x", *KEYS, "--method", "joint"], "Add --proxies"),
        (["fit", "FILE", "y ~ x", *KEYS, "--out", "FILE"], "would replace the input"),
        (["replicate", "."], "lacks crypto/prices_daily.csv"),
        (["montecarlo", "--draws", "0"], "draws must be"),
    ],
)
def test_an_error_is_one_message_and_a_failing_status(capsys, file, arguments, message):
    assert main([file if item == "FILE" else item for item in arguments]) == 1
    captured = capsys.readouterr()
    assert captured.out == ""
    assert captured.err.startswith("error: ")
    assert message in captured.err


def test_an_ambiguous_file_names_the_flag(capsys, tmp_path):
    rows = "".join(
        f"{i},0{t}/0{t + 1}/2020,{t * t + i},{t}\n" for i in (1, 2) for t in (1, 2, 3, 4)
    )
    (path := tmp_path / "panel.csv").write_text("id,t,y,x\n" + rows)
    assert main(["fit", str(path), "y ~ x", *KEYS]) == 1
    assert "--dayfirst or --no-dayfirst" in capsys.readouterr().err
    assert main(["fit", str(path), "y ~ x", *KEYS, "--dayfirst"]) == 0
    assert "2020-02-01 to 2020-05-04" in capsys.readouterr().out


def test_montecarlo(capsys):
    assert main(["montecarlo", "--draws", "5", "--grid", "T=25", "n=25,50", "r=2"]) == 0
    assert (
        str(dc.monte_carlo(draws=5, grid={"T": 25, "n": [25, 50], "r": 2}))
        in capsys.readouterr().out
    )


def test_importing_loads_nothing_heavy(tmp_path):
    heavy = {
        "matplotlib",
        "sklearn",
        "linearmodels",
        "statsmodels",
        "scipy.stats",
        "joblib",
        "patsy",
    }
    script = f"import sys, dcpanel.cli; print(set(sys.modules) & {heavy})"
    assert (
        subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
        == "set()\n"
    )


def test_the_shipped_data_are_what_the_script_makes(tmp_path):
    runpy.run_path(str(ROOT / "data" / "simulate.py"))["write"](tmp_path)
    for name in ("panel", "proxies", "truth"):
        made, shipped = (
            pd.read_csv(folder / f"simulated_{name}.csv") for folder in (tmp_path, ROOT / "data")
        )
        pd.testing.assert_frame_equal(made, shipped, rtol=1e-4)
