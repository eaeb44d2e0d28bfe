import json
import subprocess

import pytest
from harness import LOCKSTEP


class Command:
    def run(self, *arguments):
        command = [LOCKSTEP, *map(str, arguments)]
        return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout

    def dump(self, url):
        return {row["key"]: row["value"] for row in map(json.loads, self.run("dump", url).splitlines())}

    def digest(self, source, output, *flags):
        self.run("build", source, "--output", output, *flags)
        return json.loads(self.run("inspect", output, "--output", "json"))["digest"]


@pytest.fixture
def command():
    return Command()
