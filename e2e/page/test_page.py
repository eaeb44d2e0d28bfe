"""The web page in a real Chromium, against real nodes. SCREENSHOTS names a folder to save pictures in."""

import json
import os
import random
import re
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from harness import LOCKSTEP, dev_cluster
from playwright.sync_api import expect, sync_playwright

MARKUP = "<img src=x onerror=\"document.title='ran'\"><script>document.title='ran'</script>"
expect.set_options(timeout=60_000)


class Dev:
    def __init__(self, folder, cluster):
        self.folder, self.cluster, self.port = folder, cluster, cluster.port

    def push(self, store, version, records):
        rows = self.folder / "rows.jsonl"
        rows.write_text("".join(json.dumps(record) + "\n" for record in records))
        build = [LOCKSTEP, "build", rows, "--key", "user", "--output", self.folder / store / str(version)]
        self.cluster.apply(store, subprocess.check_output(build, text=True))

    def configure(self, **settings):
        (self.folder / "data/config.json").write_text(json.dumps({"nodes": 3, **settings}))
        time.sleep(3)


def recommendations(version):
    draw = random.Random(version)
    users = range(20_000 + 700 * version)
    return ({"user": user, "items": draw.sample(range(9_000), 6), "model": f"v{version}"} for user in users)


@pytest.fixture
def dev(tmp_path_factory):
    folder = tmp_path_factory.mktemp("datasets")
    with dev_cluster(folder, "--data", folder / "data") as cluster:
        yield Dev(folder, cluster)


@pytest.fixture
def page(dev):
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1180, "height": 700})
        origin, faults = f"http://127.0.0.1:{dev.port + 1}/", []
        page.on("pageerror", faults.append)
        page.on("request", lambda request: request.url.startswith(origin) or faults.append(request.url))
        page.goto(origin)
        yield page
        browser.close()
        assert faults == []


def look_up(page, key):
    page.get_by_label("Key").fill(key)
    page.get_by_role("button", name="Get").click()


def photograph(page, name):
    if folder := os.environ.get("SCREENSHOTS"):
        page.screenshot(path=Path(folder) / f"{name}.png", full_page=True)


def test_the_page_follows_pushes_and_shows_a_fetch_as_it_goes(dev, page):
    expect(page.get_by_role("alert")).to_contain_text("No stores yet")
    for epoch, version in enumerate([41, 42], start=1):
        dev.push("recs", version, recommendations(version))
        expect(page.locator("#title")).to_have_text(f"recs, epoch {epoch}")
    dev.push("segments", 1, [{"user": 1, "segment": "new"}])
    expect(page.get_by_role("link", name="segments")).to_be_visible()
    expect(page.locator("#history tr")).to_have_count(2)

    dev.configure(fetchBytesPerSecond=150_000)
    dev.push("recs", 43, recommendations(43))
    expect(page.locator("#nodes progress")).to_have_count(3)
    expect(page.locator("#nodes")).to_contain_text(re.compile(r"[4-9]\d%"))
    look_up(page, "1207")
    expect(page.locator("#value")).to_contain_text('"model":"v42"')
    photograph(page, "page")

    page.get_by_label("Version", exact=True).select_option("41")
    look_up(page, "1207")
    expect(page.locator("#value")).to_contain_text('"model":"v41"')
    look_up(page, "nobody")
    expect(page.locator("#origin")).to_have_text("Absent from version 41")
    page.set_viewport_size({"width": 420, "height": 800})
    page.emulate_media(color_scheme="dark")
    time.sleep(1.5)
    photograph(page, "narrow")


def test_the_page_shows_tables_and_channels_and_looks_up_a_key_in_the_chosen_table(dev, page):
    def apply(name, version, **more):
        tables = {}
        for table in ["items", "users"]:
            rows, output = dev.folder / "rows.jsonl", dev.folder / table / str(version)
            rows.write_text(json.dumps({"user": 1, "of": f"{table} {version}"}) + "\n")
            subprocess.check_output([LOCKSTEP, "build", rows, "--key", "user", "--output", output])
            tables[table] = {"source": {"url": str(output)}}
        spec = {"cluster": "main", "store": "recs", "version": version, "tables": tables, **more}
        head = {"apiVersion": "lockstep.dev/v1alpha1", "kind": "StoreVersion", "metadata": {"name": name}}
        dev.cluster.apply(name, json.dumps({**head, "spec": spec}))

    apply("recs", 1)
    expect(page.locator("#title")).to_have_text("recs, epoch 1")
    apply("candidate", 2, channel="candidate")
    expect(page.locator("#history")).to_contain_text("(channel candidate)")
    rows = ["1itemsserving", "1usersserving", "2itemson channel candidate", "2userson channel candidate"]
    expect(page.locator("#versions tr")).to_contain_text(rows)
    for table in ["items", "users"]:
        page.locator("#table").select_option(table)
        look_up(page, "1")
        expect(page.locator("#value")).to_contain_text(f"{table} 1")
    photograph(page, "tables")


def test_keys_and_values_stay_text(dev, page):
    dev.push("notes", 1, [{"user": MARKUP, "note": MARKUP}])
    expect(page.locator("#title")).to_have_text("notes, epoch 1")
    look_up(page, MARKUP)
    expect(page.locator("#value")).to_contain_text("<script>")
    assert page.locator("main img, main script").count() == 0
    assert page.title() == "Lockstep"


def test_a_token_shows_its_own_stores_alone(dev, page):
    for store in ["mine", "theirs"]:
        dev.push(store, 1, [{"user": 1, "name": store}])
    expect(page.locator("#stores a")).to_have_count(2)
    tokens = dev.folder / "tokens"
    tokens.mkdir()
    (tokens / "reader").write_text("a-long-enough-secret\nmine\n")
    dev.configure(tokensFolder=str(tokens))
    page.reload()
    page.get_by_label("Token").fill("a-long-enough-secret")
    page.get_by_role("button", name="Use it").click()
    expect(page.locator("#stores a")).to_have_text(["mine"])
    headers = {"authorization": "Bearer a-long-enough-secret"}
    assert page.request.get(page.url + "page/stores/theirs", headers=headers).status == 403
