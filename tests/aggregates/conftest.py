import pytest

from tests.aggregates.builders import write_chg, write_named


@pytest.fixture
def chg(tmp_path):
    return write_chg(tmp_path / "monomer.chg")


@pytest.fixture
def named(tmp_path):
    return write_named(tmp_path / "named.txt")


@pytest.fixture
def refused(cli):
    """Run a command that must fail with exit 2, and give its one message."""

    def run(*arguments):
        code, out, err = cli(*arguments)
        assert (code, out) == (2, ""), err
        assert err.count("error:") == 1
        return err

    return run
