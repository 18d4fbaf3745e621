"""What the command line prints and writes."""

import pytest
from helpers import fit, flat, quietly

import dcpanel as dc
from dcpanel.cli import main
from dcpanel.cli.advice import Flags
from dcpanel.cli.parser import make_parser
from dcpanel.support.wording import arg


def test_every_flag_has_help_and_a_default():
    commands = make_parser()._subparsers._group_actions[0].choices
    for action in (a for command in commands.values() for a in command._actions[1:]):
        assert action.help, action
        assert action.required or "(default: " in action.help, action


@pytest.mark.parametrize(
    ("option", "python", "flags"),
    [
        ({"vcov": "two_way"}, 'vcov="two_way"', "--vcov two_way"),
        ({"jackknife": True}, "jackknife=True", "--jackknife"),
        ({"dayfirst": False}, "dayfirst=False", "--no-dayfirst"),
        ({"spatial_weights": ...}, "spatial_weights=", "--spatial-weights"),
        ({"rows": (2, 9)}, "rows=(2, 9)", "--rows 2 9"),
        ({"text": ["post code"]}, "text=['post code']", '--text "post code"'),
    ],
)
def test_each_front_end_words_an_option(option, python, flags):
    with Flags().in_force():
        assert arg(**option) == flags
    assert arg(**option) == python


def test_the_users_own_text_is_not_put_in_flags(capsys, panel, tmp_path):
    panel.rename(columns={"x": "by=1"}).to_csv(file := str(tmp_path / "p.csv"))
    assert main(["fit", file, "y ~ `by=2`", "--entity", "id", "--time", "t"]) == 1
    assert "Did you mean 'by=1'?" in capsys.readouterr().err


def test_the_command_line_on_request(capsys, tmp_path):
    dc.datasets.simulated_panel().to_csv(file := str(tmp_path / "p.csv"), index=False)
    command = ["fit", file, dc.datasets.SIMULATED_FORMULA, "--entity", "asset", "--time", "week"]
    wanted = ["--check", "--diagnostics", "--entities", "--long-run", "--average", "median"]
    wanted += ["--vcov", "mean_group"]
    assert main([*command, *wanted, "--out", str(tmp_path / "t.tex")]) == 0
    output, latex = flat(capsys.readouterr().out), (tmp_path / "t.tex").read_text()
    for words in (
        "Checks of Stage 1",
        "First-stage",
        "Slope homog",
        "Each entity",
        "Long-run",
        "Median",
    ):
        assert words in output
        assert words in latex
    assert "--vcov two_way" in output
    assert 'vcov="' not in output
    assert latex.startswith(r"\begin{table}")
    assert main([*command, "--out", str(tmp_path / "t.xlsx")]) == 0
    assert (tmp_path / "t.xlsx").read_bytes().startswith(b"PK")


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--time-effects", {"time_effects": True}),
        ("--time-effects demean", {"time_effects": "demean"}),
        ("--estimator ccep --cce-averages y+w", {"estimator": "ccep", "cce_averages": "y+w"}),
        (
            "--estimator amg --common-process subtract",
            {"estimator": "amg", "common_process": "subtract"},
        ),
        ("--estimator pmg", {"estimator": "pmg"}),
        ("--jackknife", {"jackknife": True}),
    ],
)
def test_every_estimator_is_on_the_command_line(capsys, panel, tmp_path, flags, options):
    panel.to_csv(file := str(tmp_path / "p.csv"), index=False)
    formula = "D.y ~ L.y + x"
    assert (
        main(
            [
                "fit",
                *flags.split(),
                file,
                formula,
                "--entity",
                "id",
                "--time",
                "t",
                "--format",
                "markdown",
            ]
        )
        == 0
    )
    with quietly():
        assert capsys.readouterr().out.strip() == fit(formula, panel, **options).to_markdown()


def test_to_long_on_the_command_line(tmp_path):
    (tmp_path / "wide.csv").write_text("country,2000,2001\nA,1.5,-2.5\n=B,3,4\n")
    assert (
        main(
            [
                "to-long",
                str(tmp_path / "wide.csv"),
                "--value",
                "gdp",
                "--out",
                str(tmp_path / "l.csv"),
            ]
        )
        == 0
    )
    lines = (tmp_path / "l.csv").read_text().splitlines()
    assert lines[0] == "country,year,gdp"
    assert {"A,2001,-2.5", "'=B,2000,3.0"} < set(lines)


@pytest.mark.parametrize(
    ("update", "advice"),
    [
        ({"estimator": "cce", "jackknife": True}, "Use --estimator cce --jackknife."),
        ({"preset": "robust", "lags": 2}, "Use --preset robust and write lags=2 in instruments()."),
        ({"formula": ". ~ . | instruments(log(z))"}, "End the formula with | instruments(log(z))."),
        ({"time_effects": False}, "Leave out --time-effects."),
    ],
)
def test_a_remedys_flags_come_from_its_arguments(update, advice):
    assert Flags().refit(update) == advice
