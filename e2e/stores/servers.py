"""Each kind of store, on loopback. STORE_TOOLS names the folder that `e2e/extended.d/stores` fills."""

import base64
import contextlib
import email.utils
import hmac
import os
import urllib.request
from pathlib import Path

from harness import is_listening, running

TOOLS = Path(os.environ["STORE_TOOLS"])
AZURE_KEY = base64.b64encode(b"a key for tests").decode()


def s3(folder, port):
    (folder / "root" / "data").mkdir(parents=True)
    command = [
        TOOLS / "versitygw",
        "--port",
        f"127.0.0.1:{port}",
        "--access",
        "tester",
        "--secret",
        "test-secret",
    ]
    return running([*command, "posix", folder / "root"], folder, lambda: is_listening(port))


def gcs(folder, port):
    (folder / "root" / "data").mkdir(parents=True)
    command = [TOOLS / "fake-gcs-server", "-scheme", "http", "-host", "127.0.0.1", "-port", port]
    command += ["-backend", "memory", "-data", folder / "root", "-public-host", "127.0.0.1"]
    return running(command, folder, lambda: is_listening(port))


@contextlib.contextmanager
def azure(folder, port):
    command = [
        TOOLS / "azurite/node_modules/.bin/azurite-blob",
        "--blobHost",
        "127.0.0.1",
        "--blobPort",
        port,
    ]
    command += ["--inMemoryPersistence", "--disableTelemetry", "--skipApiVersionCheck"]
    with running(command, folder, lambda: is_listening(port), {"AZURITE_ACCOUNTS": f"tester:{AZURE_KEY}"}):
        headers = {"x-ms-date": email.utils.formatdate(usegmt=True), "x-ms-version": "2023-11-03"}
        signed = "PUT" + "\n" * 12 + "".join(f"{name}:{value}\n" for name, value in headers.items())
        signed += "/tester/tester/data\nrestype:container"
        signature = base64.b64encode(hmac.digest(base64.b64decode(AZURE_KEY), signed.encode(), "sha256"))
        headers["Authorization"] = f"SharedKey tester:{signature.decode()}"
        url = f"http://127.0.0.1:{port}/tester/data?restype=container"
        urllib.request.urlopen(urllib.request.Request(url, method="PUT", headers=headers)).close()
        yield


def hdfs(folder, port):
    source = Path(__file__).parent / "MiniHdfs.java"
    command = ["java", "-XX:TieredStopAtLevel=1", "-cp", TOOLS / "hadoop/*", source, folder / "root", port]
    return running(command, folder, (folder / "root" / "ready").exists)


def http(folder, port):
    (folder / "root").mkdir()
    command = ["busybox", "httpd", "-f", "-p", f"127.0.0.1:{port}", "-h", folder / "root"]
    return running(command, folder, lambda: is_listening(port))


def volume(folder, port):
    return contextlib.nullcontext()


def address(kind, folder, port):
    """The URL of the store's root, and the variables that get in. None leaves a client to find credentials."""
    endpoint = f"http://127.0.0.1:{port}"
    return {
        "s3": (
            "s3://data",
            {
                "AWS_ENDPOINT_URL": endpoint,
                "AWS_ACCESS_KEY_ID": "tester",
                "AWS_SECRET_ACCESS_KEY": "test-secret",
            },
        ),
        "gcs": ("gs://data", {"GOOGLE_BASE_URL": endpoint, "GOOGLE_OAUTH_ACCESS_TOKEN": "test-token"}),
        "azure": (
            "az://data",
            {
                "AZURE_STORAGE_ENDPOINT": f"{endpoint}/tester",
                "AZURE_STORAGE_ACCOUNT": "tester",
                "AZURE_STORAGE_KEY": AZURE_KEY,
            },
        ),
        "hdfs": (f"hdfs://127.0.0.1:{port}/data", {"HADOOP_USER_NAME": "tester"}),
        "http": (endpoint, {}),
        "volume": (str(folder / "root"), {}),
    }[kind]
