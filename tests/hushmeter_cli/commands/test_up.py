import signal

import psutil
import pytest
import redis

from hushmeter_cli.flags.servers import connection_environment
from hushmeter_cli.main import main
from tests.support.lasting_stack import get, lasting_stack, role_process
from tests.support.waiting import alive, wait_for


def test_a_stack_says_where_it_is_restarts_what_dies_and_stops_clean(connection, tmp_path):
    settings = connection_environment(connection)
    del settings["HUSHMETER_REDIS"]
    with lasting_stack(tmp_path, "--workers", "0", environment=settings) as (up, endpoints):
        assert endpoints["kafka"] == connection.kafka
        assert get(f"{endpoints['http']}/readyz")
        assert not role_process(up, "worker")

        role_process(up, "serve").kill()
        role_process(up, "redis.conf").kill()
        log = tmp_path / "up.log"
        wait_for(lambda: log.read_text().count("was killed by signal 9") == 2)
        wait_for(lambda: get(f"{endpoints['http']}/readyz"))
        assert redis.from_url(endpoints["redis"]).ping()

        family = psutil.Process(up.pid).children(recursive=True)
        seen = [" ".join(process.cmdline()) for process in alive(family)]
        seen += [path.read_text() for path in tmp_path.rglob("*.log")]
        assert redis.connection.parse_url(endpoints["redis"])["password"] not in "".join(seen)

        up.send_signal(signal.SIGTERM)
        assert up.wait() == 0
        assert not alive(family)
        assert not (tmp_path / "data" / "endpoints.json").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [(["--broker", "lite"], "install Java 17"), (["--host", "0.0.0.0"], "needs a token")],
)
def test_bad_settings_are_refused_before_anything_starts(tmp_path, capsys, flags, cause):
    assert main(["up", "--data-dir", str(tmp_path / "data"), *flags]) == 2
    assert cause in capsys.readouterr().err
    assert not (tmp_path / "data").exists()
