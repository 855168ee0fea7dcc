"""Reports, through the command."""

import html
import json
import os
import re
import shutil
import subprocess
import threading
import xml.etree.ElementTree as ET

import pytest

from tests.support import QSPEC, ROOT, installed, invoke

POWERNAP = ROOT / "specs/examples/powernap.q"
NASTY = "</svg></title><script>alert(1)</script> $x^2$ [a](http://b) ``` | {{ 7 * 7 }} <img src=x>"
SMALL = f"""\
# {NASTY}
model "{NASTY}"
param _a_ = 0.5  # {NASTY}
arrivals poisson(rate = _a_)
service exponential(mean = 1)
use instant_off(setup = 2, busy_power = 3)
metric _delay_ = mean(response)
sweep _a_ in [0.2, 0.5, 1.5]
plot _delay_, mean(jobs given jobs < 3) against _a_
"""


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "out.html"
    assert installed("report", POWERNAP, "-o", path).returncode == 0
    return path


@pytest.fixture
def small(tmp_path):
    (path := tmp_path / "small.q").write_text(SMALL)
    return path


def test_it_opens_with_the_answer_and_ends_with_the_source(page):
    text = html.unescape(re.sub(r"<[^>]*>", "", page.read_text().split("<body>")[1]))
    marks = [
        "on_off is best for load from 0.05 to 0.4",
        "Results",
        "Where energy goes",
        "The tail",
        "How this was computed",
        "SHA-256",
    ]
    places = [text.rindex(mark) for mark in marks]
    assert places == sorted(places)
    assert "<mi>V</mi>" in page.read_text()


def test_it_needs_no_network(page):
    text = re.sub(r'xmlns(:\w+)?="[^"]*"', "", page.read_text())
    assert not re.search(r"https?:|<script|<link(?! rel=\"icon\" href=\"data:)|@import", text)
    ids = re.findall(r' id="([^"]*)"', text)
    assert len(ids) == len(set(ids))


def test_the_same_input_gives_the_same_bytes_from_any_folder(page, tmp_path):
    shutil.copy(POWERNAP, tmp_path)
    done = installed(
        "report",
        "powernap.q",
        "--workers",
        1,
        cwd=tmp_path,
        env=os.environ | {"PYTHONHASHSEED": "7"},
    )
    assert done.returncode == 0
    assert (tmp_path / "powernap.html").read_bytes() == page.read_bytes()


def test_a_users_text_stays_text_in_html(small):
    assert invoke("report", small).exit_code == 0
    text = small.with_suffix(".html").read_text()
    assert (
        "<script" not in text
        and "<img" not in text
        and "49" not in text.split("</h1>")[0].split("<h1>")[1]
    )
    assert f"<h1>{NASTY}</h1>" in html.unescape(text)
    assert "unstable" in text


def test_markdown_has_mermaid_maths_and_pictures_beside_it(small):
    from markdown_it import MarkdownIt

    assert installed("report", small, "-o", small.with_name("my report.md")).returncode == 0
    tokens = (
        MarkdownIt("commonmark").enable("table").parse(small.with_name("my report.md").read_text())
    )
    inline = [child for token in tokens for child in token.children or ()]
    assert {"mermaid", "math", "text"} == {token.info for token in tokens if token.type == "fence"}
    assert not {"html_block", "html_inline", "link_open", "em_open"} & {
        token.type for token in tokens + inline
    }
    assert "".join(child.content for child in tokens[1].children) == NASTY
    images = [child.attrs["src"].replace("%20", " ") for child in inline if child.type == "image"]
    assert sorted(images) == sorted(path.name for path in small.parent.glob("*.svg")) != []
    assert all(ET.parse(small.with_name(name)).getroot().tag.endswith("svg") for name in images)


def test_figures_for_papers(small, tmp_path):
    assert installed("report", small, "--figures", tmp_path / "figures").returncode == 0
    starts = {
        path.suffix: path.read_bytes()[:4] for path in (tmp_path / "figures").glob("states.*")
    }
    assert starts == {".svg": b"<?xm", ".pdf": b"%PDF", ".png": b"\x89PNG"}


def test_verify_shows_the_engines_side_by_side(small):
    assert installed("report", small, "--verify", "--set", "_a_=0.5").returncode == 0
    assert "The engines agree on 1 figure" in small.with_suffix(".html").read_text()


def test_a_users_template_gets_the_context(small, tmp_path):
    (tmp_path / "own.j2").write_text("{{ title }} {{ runs[1].metrics['_delay_'].kind }}")
    assert installed("report", small, "--template", tmp_path / "own.j2").returncode == 0
    assert html.unescape(small.with_suffix(".html").read_text()) == f"{NASTY} exact"
    (tmp_path / "own.j2").write_text(
        '{% extends "qspec/report.html.j2" %}{% block footer %}Our team{% endblock %}'
    )
    assert invoke("report", small, "--template", tmp_path / "own.j2").exit_code == 0
    assert "Our team" in small.with_suffix(".html").read_text()


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("{{ title.__class__.__mro__ }}", "unsafe"),
        ("{{ runs.clear() }}", "unsafe"),
        ('{% include "../small.q" %}', "no template"),
        ("{{ titel }}", "undefined"),
        ("{% if %}", "Expected an expression"),
    ],
)
def test_a_faulty_template_is_told_at_its_line_and_loses_nothing(small, tmp_path, line, words):
    (tmp_path / "own").mkdir()
    (template := tmp_path / "own/own.j2").write_text(f"first\n{line}\n")
    small.write_text("arrivals 2\nservice 1\nmetric m = 1")
    small.with_suffix(".html").write_text("the last report")
    done = invoke("report", small, "--template", template, "--engine", "closed")
    assert done.exit_code == 2 and "own.j2:2:" in done.stderr and words in done.stderr
    assert small.with_suffix(".html").read_text() == "the last report"


def test_watch_rebuilds_and_survives_a_faulty_save(small):
    def wait_for(words):
        lines = iter(child.stderr.readline, "")
        assert any(words in line for line in lines)

    small.with_name("part.q").write_text("param work = 1")
    small.write_text(
        'include "part.q"\narrivals poisson(rate = 0.1)\nservice work\nmetric m = mean(size)'
    )
    with subprocess.Popen(
        [QSPEC, "report", small, "--watch"], stderr=subprocess.PIPE, text=True
    ) as child:
        (watchdog := threading.Timer(200, child.kill)).start()
        try:
            for text, words in (("param work = =", "error"), ("param work = 1.234", "Wrote")):
                wait_for("Watching")
                small.with_name("part.q").write_text(text)
                wait_for(words)
        finally:
            watchdog.cancel()
            child.kill()
    assert "1.234" in small.with_suffix(".html").read_text()


MEASURE = """
<iframe src="PAGE" style="width: WIDTHpx; height: 900px; border: 0" onload="measure(this.contentDocument)"></iframe>
<pre id="found"></pre>
<script>
function measure(page) {
  const box = e => e.getBoundingClientRect();
  const meet = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 2 && b.top < a.bottom - 2;
  const overlaps = [];
  for (const svg of page.querySelectorAll("svg")) {
    const texts = [...svg.querySelectorAll("text")];
    texts.forEach((a, i) => texts.slice(0, i).forEach(b => meet(box(a), box(b)) && overlaps.push([a.textContent, b.textContent])));
  }
  found.textContent = JSON.stringify({
    overlaps, width: page.documentElement.scrollWidth,
    pictures: [...page.querySelectorAll("svg")].filter(e => box(e).height > 80).length,
    fraction: Math.max(...[...page.querySelectorAll("mfrac")].map(e => box(e).height)),
  });
}
</script>
"""


@pytest.mark.parametrize("width", [375, 1100])
def test_in_chromium(page, tmp_path, width):
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed, so the page was not rendered")
    (frame := tmp_path / "frame.html").write_text(
        MEASURE.replace("PAGE", page.as_uri()).replace("WIDTH", str(width))
    )
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    as_root = ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        chromium,
        *flags.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        frame.as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search(r'<pre id="found">(.*?)</pre>', shown)[1]))
    assert found["width"] <= width and found["overlaps"] == []
    assert found["pictures"] == 9 and found["fraction"] > 25


def test_a_users_text_stays_text_in_latex(tmp_path):
    (spec := tmp_path / "m.q").write_text('model "R&D 50% $x_1$ {a}"\narrivals 2\nservice 1\n')
    (template := tmp_path / "t.j2").write_text("{{ title }}")
    options = "--template", template, "--arrivals", "1e4", "-o", tmp_path / "o.tex"
    assert invoke("report", spec, *options).exit_code == 0
    assert (tmp_path / "o.tex").read_text() == r"R\&D 50\% \$x\_1\$ \{a\}"


def test_letters_that_a_png_cannot_show_get_a_warning(tmp_path):
    text = "arrivals poisson(rate = 0.5)\nservice exponential(mean = 1)\nstate 忙 serves\n"
    (spec := tmp_path / "m.q").write_text(text, encoding="utf-8")
    done = invoke("report", spec, "--figures", tmp_path, "--figure-format", "png")
    assert done.exit_code == 0 and "lacks `忙`" in done.stderr
