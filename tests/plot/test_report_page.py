import base64
import io
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.image import imread

from hyvar.plot import Geometry
from hyvar.plot._report import Map, render_report

NAME = '"><script>alert(1)</script> $\\x{$ 北京'


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def test_the_page_is_whole_ordered_and_keeps_names_as_text(rng):
    readings = np.array([[1.0, np.nan], [2.0, 77.0]])
    page = Page(
        render_report(
            title=NAME,
            geometry=Geometry(rng.random((30, 2))),
            maps=[Map(NAME, rng.random(30), rng.random(30), rng.random(30), unit=NAME, when=NAME)],
            sensors=rng.random((2, 2)),
            sites=["A", NAME],
            times=np.array(["2024-03-12T23", "2024-03-13T00"], dtype="datetime64[ns]"),
            readings=readings,
            background_at_sites=np.ones((2, 2)),
            held_out_at_sites=np.ones((2, 2)),
            rivals={NAME: {NAME: 1.0, "interpolation": None}},
            verdicts=[NAME],
            fitted=NAME,
            rejected=readings > 50,
            unit=NAME,
            held_out={"background": 4.0, "analysis": 1.0, "method": NAME},
            fit={"background": 0.5, "analysis": None},
            diagnostics={NAME: NAME},
            site_table={NAME: [0.25, np.nan]},
            messages=[NAME],
            notes=[NAME],
            quantity=NAME,
            settings={NAME: [NAME], "cutoff": 1234.5678},
        )
    )
    assert not {"script", "link", "a"} & {tag for tag, _ in page.tags}
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 8
    assert images[-1]["alt"] == NAME
    for image in images:
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    marks = [
        "Held-out error",
        "25%",
        "Maps",
        "Time series by site",
        "2024-03-13 00:00:00",
        "77",
        "Diagnostics",
    ]
    order = [page.texts.index(text) for text in [*marks, "Settings", "1234.5678"]]
    assert order == sorted(order)


def test_the_page_says_when_the_analysis_is_unproven_or_worse():
    assert "None was measured" in render_report(title="t", fit={"background": 1.0, "analysis": 0.0})
    assert "no better" in render_report(title="t", held_out={"background": 1.0, "analysis": 1.2})
    assert "no better" not in render_report(title="t", held_out={"background": 1.0, "analysis": 0.9})


@pytest.mark.parametrize("width", [0.95, 1.1, 1.25, 1.4, 1.6])
def test_no_label_runs_off_a_picture(width):
    rng = np.random.default_rng(0)
    places = Geometry(rng.random((25, 2)) * [width, 1] * 0.6 + [-118.5, 33.7], labels=("longitude", "latitude"))
    one = Map("nox", rng.random(25), 60 * rng.random(25), rng.random(25), "ppb")
    sources = [
        own["src"] for tag, own in Page(render_report(title="", geometry=places, maps=[one])).tags if tag == "img"
    ]
    assert len(sources) == 4
    for source in sources:
        pixels = imread(io.BytesIO(base64.b64decode(source.split(",")[1])))
        assert pixels[[0, -1]].min() == pixels[:, [0, -1]].min() == 1
