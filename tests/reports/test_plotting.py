"""matplotlib is used without side effects, and what it draws is reproducible."""

import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib
import pytest

from aslflow.reports.charts import Panel, Trace, chart

AWKWARD = r"""$\frac$ <b> & id="x" url(#y) 'DejaVu Sans' Ωж 海马 हि"""
DRAW_IN_A_WORKER = f"""
import multiprocessing, sys
from aslflow.reports.charts import Panel, Trace, chart

def draw():
    svg = chart([Panel({AWKWARD!r}, [Trace([1, 2], [3, 4], "a", points=True)])], "x")
    sys.stdout.buffer.write(svg.encode())
    sys.stdout.flush()
    assert "matplotlib.pyplot" not in sys.modules

assert "matplotlib" not in sys.modules
worker = multiprocessing.get_context("fork").Process(target=draw)
worker.start()
worker.join()
"""


def draw(title=AWKWARD):
    return chart([Panel(title, [Trace([1, 2], [3, 4], "a", points=True)])], "x")


@pytest.mark.filterwarnings("error")
def test_text_stays_literal_text(read_svg):
    assert AWKWARD in read_svg(draw()).texts
    assert "a b c" in read_svg(draw("a\x00b\udc80c")).texts


def test_figures_of_one_page_share_no_id_and_refer_only_to_their_own():
    figures = [draw("a"), draw("b")]
    first, second = (re.findall(r' id="([^"]+)"', svg) for svg in figures)
    assert first and len({*first, *second}) == len(first) + len(second)
    assert set(re.findall(r'(?:url\(|href=")#(\w+)', figures[0])) == set(first)


def test_a_users_settings_neither_change_nor_matter():
    expected = draw()
    settings = {"font.size": 30, "text.usetex": True, "savefig.bbox": "tight", "svg.fonttype": "path"}
    with matplotlib.rc_context(settings):
        before = matplotlib.rcParams.copy()
        with ThreadPoolExecutor(3) as pool:
            assert set(pool.map(draw, [AWKWARD] * 3)) == {expected}
        assert dict.__eq__(matplotlib.rcParams, before)


def test_an_unwritable_home_and_a_missing_backend_give_the_same_figure_silently(tmp_path):
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("XDG_", "MPL"))}
    # Not even root can make a folder under a device.
    environment.update(HOME=f"{os.devnull}/home", TMPDIR=str(tmp_path), MPLBACKEND="not-installed")
    done = subprocess.run([sys.executable, "-c", DRAW_IN_A_WORKER], env=environment, capture_output=True)
    assert (done.stderr.decode(), done.stdout.decode()) == ("", draw())
    assert not list(tmp_path.iterdir())
