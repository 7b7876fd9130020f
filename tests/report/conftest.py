import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import networkx as nx
import pytest

import causal_botorch as cb

NAMES = ["<b>", "$x$", "[red]", "$\\nope{$", "TNFα\x1b"]


def screen(names=NAMES, *, unknown=False, **options):
    """A chain with one lever a variable, whose first lever does half of what its label says."""
    graph = nx.path_graph(names, nx.DiGraph)
    nx.set_edge_attributes(graph, dict(zip(graph.edges, [0.8, -0.7] * len(names), strict=False)), "weight")
    labels = {name: {name: -2.0} for name in names}
    system = cb.LinearGaussianSystem(graph, noise_variance=0.1, levers=labels | {names[0]: {names[0]: -1.0}}, seed=0)
    problem = cb.Problem(
        cb.UnknownGraph(names) if unknown else graph,
        **{"target": system.mean({names[1]: 1}), "levers": labels, "space": cb.Pool()} | options,
    )
    campaign = cb.Campaign(problem, seed=0)
    for setting in [{}, {names[0]: 1}, {names[1]: 1}]:
        campaign.observe(setting, system.sample(setting, 40))
    return campaign


@pytest.fixture(scope="session")
def campaign():
    return screen()


@pytest.fixture
def browse(tmp_path):
    """A function that opens a page in Chromium at some widths, and returns what `facts.js` finds at each."""
    chromium = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
    if chromium is None:
        # The data sets are there for a full run, which must not pass with this left out.
        (pytest.fail if os.environ.get("CAUSAL_BOTORCH_DATA") else pytest.skip)("needs chromium on PATH")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"]
    flags += ["--disable-component-update", "--disable-sync", f"--user-data-dir={tmp_path / 'profile'}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def browse(page, *widths):
        # The page is loaded in frames, because a headless window cannot be as narrow as a phone.
        frames = "".join(f'<iframe width="{width}" srcdoc="{html.escape(page)}"></iframe>' for width in widths)
        script = Path(__file__).with_name("facts.js").read_text(encoding="utf-8")
        harness = tmp_path / "harness.html"
        body = f'<pre id="result"></pre>{frames}<script>{script}</script>'
        harness.write_text(f'<!DOCTYPE html><meta charset="utf-8">{body}', encoding="utf-8")
        command = [chromium, *flags, "--hide-scrollbars", "--dump-dom", harness.as_uri()]
        run = subprocess.run(command, capture_output=True, timeout=300)
        result = re.search(r'<pre id="result">(.+?)</pre>', run.stdout.decode(), re.DOTALL)
        assert result, run.stderr.decode()
        return json.loads(html.unescape(result[1]))

    return browse
