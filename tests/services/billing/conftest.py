import pytest

from hushmeter.tariff import load_tariff


@pytest.fixture
def load(tmp_path):
    def load(toml, **files):
        for name, text in files.items():
            (tmp_path / f"{name}.csv").write_text(text)
        (tmp_path / "tariff.toml").write_text(toml)
        return load_tariff(tmp_path / "tariff.toml")

    return load
