"""Runs a rendered pod as far as that goes without a cluster: its volumes, commands, variables and probes.

On the host, each mount path is moved under a directory. With IMAGE_CONTAINER, the name of a buildah container
made from our image, the paths are the real ones. `make test-image` does that.
"""

import asyncio
import base64
import json
import os
import re
import shutil
import signal
import sys
import urllib.request
from contextlib import asynccontextmanager, suppress
from itertools import count
from pathlib import Path
from subprocess import PIPE, STDOUT

from tests.deploy.chart import ROOT

CONTAINER = os.environ.get("IMAGE_CONTAINER")
_DOCKERFILE = (ROOT / "Dockerfile").read_text()
_versions = count()


def project(directory, files, mode):
    """Kubelet's layout: each name is a link through `..data`, and that one link is swapped at a change."""
    (new := directory / f"..{next(_versions)}").mkdir(parents=True)
    for name, content in files.items():
        (new / name).write_bytes(content)
        (new / name).chmod(mode)
        if not (directory / name).is_symlink():
            (directory / name).symlink_to(f"..data/{name}")
    old = (directory / "..data").resolve()
    (directory / "..data_tmp").symlink_to(new.name)
    (directory / "..data_tmp").replace(directory / "..data")
    if old.name != "..data":
        shutil.rmtree(old)


class Pod:
    def __init__(self, plant, release, kind="StatefulSet", existing=None):
        """`existing` holds the files of each Secret or ConfigMap that is not the chart's, by its name."""
        self.spec = release.pod(kind)
        self.existing = existing or {}
        self._plant = plant
        self._name = release.all(kind)[0]["metadata"]["name"] + "-0"
        self._root = plant.directory / f"{kind}-{next(_versions)}"
        for claim in release.all(kind)[0]["spec"].get("volumeClaimTemplates", ()):
            (self._root / claim["metadata"]["name"]).mkdir(parents=True)
        self.sync(release)

    def sync(self, release):
        for volume in self.spec["volumes"]:
            files, mode = {}, volume.get("secret", {}).get("defaultMode", 0o644)
            for source in volume.get("projected", {}).get("sources", [volume]):
                name = source.get("configMap", {}).get("name") or source.get("secret", {}).get("secretName")
                files |= self.existing.get(name) or (_files(release.one("ConfigMap", name)) if name else {})
            if files:
                project(self._root / volume["name"], files, mode)
            (self._root / volume["name"]).mkdir(parents=True, exist_ok=True)
        if CONTAINER and (group := self.spec["securityContext"].get("fsGroup")):
            for path in self._root.rglob("*"):
                os.chown(path, -1, group, follow_symlinks=False)
            for path in self._root.glob("*data"):
                path.chmod(0o2775)

    async def start(self, name, **options):
        container = self.container(name)
        mounts = {each["mountPath"]: (self._root / each["name"], each) for each in container["volumeMounts"]}
        env = {each["name"]: each.get("value", self._name) for each in container.get("env", ())}
        entrypoint = json.loads(re.search(r"^ENTRYPOINT (.*)", _DOCKERFILE, re.MULTILINE)[1])
        command = [*container.get("command", entrypoint), *container["args"]]
        if CONTAINER:
            process = await self._plant.launch(*self._in_the_image(command, env, mounts), **options)
            await self._plant.enter(_ending(process))
            return process

        def moved(text):
            mount = next((each for each in mounts if Path(text).is_relative_to(each)), None)
            return str(mounts[mount][0] / Path(text).relative_to(mount)) if mount else text

        env = {key: moved(value) for key, value in env.items()}
        env |= {"PATH": str(Path(sys.executable).parent), "PYTHONPATH": str(ROOT)}
        return await self._plant.launch(*map(moved, command), env=env, **options)

    async def run(self, name):
        """The exit code, and the log."""
        process = await self.start(name, stdout=PIPE, stderr=STDOUT)
        output, _ = await process.communicate()
        return process.returncode, output.decode()

    def volume(self, name):
        return self._root / name

    def container(self, name):
        return next(each for each in self.spec["containers"] if each["name"] == name)

    async def probe(self, kind, host="127.0.0.1"):
        container = self.container("plc-edge")
        get = container[kind]["httpGet"]
        (port,) = (each["containerPort"] for each in container["ports"] if each["name"] == get["port"])
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            (await asyncio.to_thread(opener.open, f"http://{host}:{port}{get['path']}", timeout=30)).close()
        except OSError:
            return False
        return True

    def _in_the_image(self, command, env, mounts):
        options = ["--isolation=chroot", "--cap-drop=ALL"]  # the user is the image's own
        options += [f"--env={key}={value}" for key, value in env.items()]
        options += [
            f"--volume={at}:{path}{':ro' * each.get('readOnly', 0)}" for path, (at, each) in mounts.items()
        ]
        # buildah cannot make the root read-only. These are the only places in it that our user
        # could write to.
        (empty := self._root / "empty").mkdir(exist_ok=True)
        options += [f"--volume={empty}:{path}:ro" for path in ("/tmp", "/var/tmp", "/run/lock")]
        return ["buildah", "run", *options, CONTAINER, "--", *command]


def send(process, number):
    """To the container's own process. buildah would not pass a signal on, but kill it or leave it behind."""
    pid = process.pid
    with suppress(OSError):
        while children := "".join(each.read_text() for each in Path(f"/proc/{pid}/task").glob("*/children")):
            pid = int(children.split()[0])
        os.kill(pid, number)


@asynccontextmanager
async def _ending(process):
    yield
    if process.returncode is None:
        send(process, signal.SIGKILL)
        await process.wait()


def _files(config_map):
    binary = {name: base64.b64decode(text) for name, text in config_map.get("binaryData", {}).items()}
    return {name: text.encode() for name, text in config_map["data"].items()} | binary
