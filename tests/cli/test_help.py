import pytest
import typer

from stopenv.cli.app import app

COMMANDS = typer.main.get_command(app).commands


@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_and_option_is_explained(name, cli):
    shown = [option for option in COMMANDS[name].params if not option.hidden]
    for each in (COMMANDS[name], *shown):
        assert each.help[0].isupper() and each.help.strip().endswith("."), each.name
    assert cli(name, "--help").returncode == 0
