import pytest
import tomli_w

from lumimage.acquisition.rig_file import read_rig_file


@pytest.fixture
def rig_path(tmp_path):
    """Writes a rig file whose camera and source are simulated, unless they are given."""

    def write(**tables):
        content = {
            "limits": {"max_voltage_V": 0.8, "max_current_A": 0.15},
            "camera": {"driver": "simulated"},
            "source": {"driver": "simulated"},
        }
        path = tmp_path / "RIG.toml"
        path.write_text(tomli_w.dumps(content | tables), encoding="utf-8")
        return path

    return write


@pytest.fixture
def connect(rig_path):
    return lambda ask=None, **tables: read_rig_file(rig_path(**tables)).connect(ask)
