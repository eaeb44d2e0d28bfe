import re
import runpy
from pathlib import Path


def blocks(page, language):
    text = (Path(__file__).parents[2] / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def run(code, names):
    """As a script in the current folder. Gives its names."""
    Path("example.py").write_text(code)
    return runpy.run_path("example.py", names)
