import pytest

from edge.config.load import load


@pytest.fixture
def read(tmp_path):
    def save_and_load(content, protocol="mewtocol", keys=""):
        (tmp_path / "list").write_bytes(content.encode() if isinstance(content, str) else content)
        (tmp_path / "c.yaml").write_text(
            "node: n\nmqtt: {url: 'mqtt://127.0.0.1'}\ndevices:\n"
            f"  - {{name: d, protocol: {protocol}, link: 'tcp://127.0.0.1:1', tags_file: list, {keys}}}"
        )
        config = load(tmp_path / "c.yaml")
        save_and_load.warnings = "\n".join(map(str, config.warnings))
        save_and_load.device = config.devices[0]
        return config.devices[0].tags

    return save_and_load
