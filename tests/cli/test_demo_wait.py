"""The demo speaks of compiling only when it compiles."""

from fastinfl.cli.main import main


def test_no_word_of_a_wait_once_the_kernels_are_ready(capfd):
    assert main(["demo"]) == 0
    capfd.readouterr()
    assert main(["demo"]) == 0
    assert "compil" not in "".join(capfd.readouterr())
