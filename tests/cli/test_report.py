"""The report, as Chromium shows it."""

import base64
import html
import io
import json
import re
import subprocess

import numpy as np
import pytest
from conftest import ROOT
from PIL import Image

CLUSTER = ["--nodes", 2, "--devices-per-node", 2]
RIVALS = ("zigzag", "usp", "hybrid", "document", "packed")
# Added to a copy of the page, it leaves what the browser made of it in the title.
PROBE = """<script>onload = () => {
  const box = x => x.getBoundingClientRect(), all = query => [...document.querySelectorAll(query)];
  const meet = (a, b) => a.left < b.right - 1 && b.left < a.right - 1 && a.top < b.bottom - 2 && b.top < a.bottom - 2;
  const inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1;
  const crowded = all("svg").flatMap(svg => [...svg.querySelectorAll("text")].filter((a, _, texts) =>
    !inside(box(a), box(svg)) || texts.some(b => a != b && meet(box(a), box(b))))).map(x => x.textContent);
  document.title = JSON.stringify({
    text: document.body.innerText, crowded, pictures: all("svg").length, scripts: all("script").length,
    images: all("img").map(x => x.naturalWidth), requests: performance.getEntriesByType("resource").length,
    overflow: document.documentElement.scrollWidth - innerWidth});
}</script>"""


def shown(path):
    page = path.with_name("probed.html")
    page.write_bytes(path.read_bytes() + PROBE.encode())
    words = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", "--window-size=1040,900", "--dump-dom"]
    words += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={path.parent / 'browser'}", page.as_uri()]
    dom = subprocess.run(words, capture_output=True, text=True, timeout=120, check=True).stdout
    found = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom, re.DOTALL)[1]))
    assert (found["crowded"], found["requests"], found["scripts"], found["overflow"] <= 0) == ([], 0, 1, True)
    assert all(found["images"])
    assert not re.search(r"\b(nan|inf)\b", path.read_text(errors="replace").split("base64")[0] + found["text"])
    assert path.stat().st_size < 5e6
    return found


def test_it_leads_with_the_predicted_gain(dcp, tmp_path):
    flags = [ROOT / "examples/lengths.txt", "--batches", 3, *CLUSTER]
    results = dcp.json("plan", *flags, "--strategy", ",".join(["auto", *RIVALS]))
    times = {name: sum(r["predicted_seconds"] for r in results if r["strategy"] == name) for name in ("auto", *RIVALS)}
    assert len(dcp.json("plan", *flags, "--strategy", "auto", "--report", "r.html", "--report-batch", 2)) == 3
    page = shown(tmp_path / "r.html")
    gain = min(times[name] for name in RIVALS) / times["auto"]
    assert page["text"].startswith(f"Predicted, not measured\nDCP is {gain:.2f} times as fast")
    assert all(
        part in page["text"] for part in ("Lengths", "Strategies", "Batch 2", "Timeline", "Work of each", "Traffic")
    )
    assert (page["pictures"], len(page["images"])) == (6, 4)


def test_a_run_says_what_it_measured(dcp, tmp_path):
    flags = ["--lengths", "300,90", *CLUSTER, "--report", "r.html"]
    ours, theirs = (
        r["forward_seconds"] + r["backward_seconds"] for r in dcp.json("run", *flags, "--strategy", "auto,ring")
    )
    text = shown(tmp_path / "r.html")["text"]
    assert text.startswith(f"Measured\nDCP is {theirs / ours:.2f} times")
    assert (text.count(", measured"), "match the fp64 reference" in text) == (2, True)
    dcp.on_ranks(2)("run", "--lengths", 300, "--report", "r.html")
    text = shown(tmp_path / "r.html")["text"]
    assert (text.split(",")[0], text.count(", measured"), text.count(", predicted")) == ("Predicted", 1, 1)


def test_the_mask_has_the_colours_of_the_placement(dcp, tmp_path):
    flags = ["--lengths", 440, "--mask", "lambda:sink_tokens=9,window=150", "--devices", 3, "--strategy", "zigzag"]
    dcp("plan", *flags, "--placement", "p.json", "--report", "r.html")
    data = re.search('base64,([^"]*)', (tmp_path / "r.html").read_text())[1]
    pixels = np.array(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB")).astype(int) @ [65536, 256, 1]
    devices, (q, k) = np.full((440, 440), -1), np.indices((440, 440))
    for _, _, _, q0, q1, k0, k1, device in json.loads((tmp_path / "p.json").read_text())["tiles"]:
        devices[q0:q1, k0:k1] = device
    devices[(k > q) | ((k >= 9) & (q - k >= 150))] = -1
    pairs = set(zip(devices.flat, pixels[:440].flat, strict=True))
    assert len(pairs) == len({colour for _, colour in pairs}) == 4


@pytest.mark.parametrize(
    "flags",
    [
        ["--nodes", 128, "--devices-per-node", 8, "--batch-tokens", 1 << 22, "--batches", 1],
        ["--devices", 1024, "--batches", 1, "--batch-tokens", 8192],
        ["--nodes", 2, "--devices-per-node", 4, "--batch-tokens", 8192, "--batches", 1000, "--effort", "low"],
    ],
    ids=["128 nodes", "1024 devices", "1000 batches"],
)
def test_it_stays_small_and_legible(dcp, tmp_path, flags):
    np.save(tmp_path / "lengths.npy", np.random.default_rng(0).lognormal(7.7, 1.2, 5000).astype(int))
    dcp("plan", "lengths.npy", *flags, "--report", "r.html")
    text = shown(tmp_path / "r.html")["text"]
    assert "times as fast" in text
    assert ("over all 1024 devices" in text) == (1000 not in flags)


@pytest.mark.parametrize("flags", [["--lengths", 0, "--devices", 2], ["--lengths", 9], ["--lengths", "1,1", *CLUSTER]])
def test_nothing_much_to_draw_is_no_error(dcp, tmp_path, flags):
    dcp("plan", *flags, "--report", "r.html")
    assert "Strategies" in shown(tmp_path / "r.html")["text"]


def test_users_text_stays_text(dcp, tmp_path):
    name = '<script>alert("&amp;")<b>.txt'
    (tmp_path / name).write_text("500\n")
    dcp("plan", name, "--devices", 2, "--report", "r.html")
    assert name in shown(tmp_path / "r.html")["text"]


def test_saved_plans_are_drawn_and_a_missing_batch_is_refused(dcp, tmp_path):
    dcp("plan", "--lengths", 900, *CLUSTER, "--strategy", "auto,usp", "--save", "plans")
    dcp("plan", "--load", "plans", "--report", "r.html")
    assert "as modelled when the plans were saved" in shown(tmp_path / "r.html")["text"]
    assert "ends with batch 1" in dcp.refuses("plan", "--lengths", 9, "--report", "no.html", "--report-batch", 2)
    assert not list(tmp_path.glob("no.html*"))
