import re

import manual


def test_the_recommender_runs_from_dataframes_to_the_rankings_that_the_manual_shows(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    code = manual.blocks("tables.md", "python")[0]
    manual.run(code, {})
    shown = re.findall(r"print\(.*\)  # (.*)", code)
    assert len(set(shown)) == 2
    assert capsys.readouterr().out.splitlines() == shown
