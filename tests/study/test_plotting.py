import os
import subprocess
import sys

from abslope.plotting import figure, render


def titled(text):
    with figure(3, 2) as drawing:
        drawing.subplots().set_title(text)
        return render(drawing, "svg").decode()


def test_a_users_text_is_neither_a_formula_nor_markup():
    assert r"$\nonsense{$ &lt;b&gt;血小板&lt;/b&gt;" in titled(r"$\nonsense{$ <b>血小板</b>")


def test_the_same_figure_gives_the_same_bytes():
    assert titled("Age") == titled("Age")


def test_no_home_and_a_hostile_matplotlibrc_give_a_figure_and_no_noise(tmp_path):
    (tmp_path / "file").touch()
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nfont.size: 40\n")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "MPL"))}
    script = """
import sys
from abslope.plotting import figure, render
with figure(3, 2) as drawing:
    drawing.subplots().set_title("Age")
    sys.stdout.buffer.write(render(drawing, "svg"))
assert "matplotlib.pyplot" not in sys.modules
"""
    home = {"HOME": str(tmp_path / "file" / "home")}  # not even root can make a folder inside a file
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment | home, cwd=tmp_path, capture_output=True, timeout=300
    )
    assert done.stderr == b""
    assert done.stdout.decode() == titled("Age")
