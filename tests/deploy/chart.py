"""Rendering the chart, with either Helm."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest
import yaml

HERE = Path(__file__).parent
ROOT = HERE.parent.parent
CHART = ROOT / "helm/plc-edge"
SEARCH = os.pathsep.join([str(ROOT / ".tools/bin"), str(ROOT / ".tools/validators/bin"), os.environ["PATH"]])

each_helm = pytest.mark.parametrize("helm", ["helm3", "helm4"])


def tool(name, *arguments, stdin=None, fails=False, env=None):
    program = shutil.which(name, path=SEARCH)
    assert program, f"{name} is missing; `make test-deploy` installs it"
    env = os.environ | {"KUBECONFIG": os.devnull} | (env or {})
    done = subprocess.run([program, *arguments], input=stdin, text=True, capture_output=True, env=env)
    assert bool(done.returncode) == fails, done.stdout + done.stderr
    return done.stderr if fails else done.stdout


def template(helm, values, *options, release="line", chart=CHART, **how):
    """`values` is YAML text, or what is to become that."""
    text = values if isinstance(values, str) else yaml.safe_dump(values)
    return tool(helm, "template", release, chart, "-f", "-", *options, stdin=text, **how)


class Release:
    def __init__(self, helm, values, *options, **how):
        self.text = template(helm, values, *options, **how)
        self._objects = [each for each in yaml.load_all(self.text, yaml.CSafeLoader) if each]

    def all(self, kind):
        return [each for each in self._objects if each["kind"] == kind]

    def one(self, kind, name):
        return next(each for each in self.all(kind) if each["metadata"]["name"] == name)

    def pod(self, kind="StatefulSet"):
        return self.all(kind)[0]["spec"]["template"]["spec"]


@cache
def example(helm, name):
    return Release(helm, (HERE / f"values/{name}.yaml").read_text(encoding="utf-8"))
