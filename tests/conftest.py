import json

import pytest

from jaxepi.cli.main import main


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs `jaxepi ...` in a scratch folder. Returns the output, parsed if `--json` was given.

    With `status=2` it returns the error message instead.
    """
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0):
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert code == status, err
        if status:
            return err
        return json.loads(out) if "--json" in arguments else out

    return run
