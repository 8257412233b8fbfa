import pytest

from slbfgs._cli.main import main


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Runs a line in an empty folder, checks its status, and gives what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            assert main(line.split()) == status, capsys.readouterr().err
        except SystemExit as ending:
            assert ending.code == status
        return capsys.readouterr()

    return run
