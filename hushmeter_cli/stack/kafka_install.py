"""Find Java and Apache Kafka's jars, fetching the jars once if need be."""

import fcntl
import logging
import os
import re
import shutil
import subprocess
from dataclasses import dataclass
from pathlib import Path

from hushmeter.errors import InputError
from hushmeter_cli.stack.children import Children

KAFKA_VERSION = "4.4.0"
_SLF4J_VERSION = "2.0.17"
_MIN_JAVA = 17
_FETCH_TIMEOUT_S = 600
WHAT_TO_INSTALL = (
    f"install Java {_MIN_JAVA} or later and Maven (on Debian: apt install default-jre-headless "
    "maven), or set KAFKA_HOME to an Apache Kafka 4, or give --kafka HOST:PORT"
)
_POM = f"""<project>
  <modelVersion>4.0.0</modelVersion>
  <groupId>hushmeter</groupId><artifactId>kafka-jars</artifactId><version>1</version>
  <dependencies>
    <dependency><groupId>org.apache.kafka</groupId><artifactId>kafka_2.13</artifactId>
      <version>{KAFKA_VERSION}</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-api</artifactId>
      <version>{_SLF4J_VERSION}</version></dependency>
    <dependency><groupId>org.slf4j</groupId><artifactId>slf4j-simple</artifactId>
      <version>{_SLF4J_VERSION}</version></dependency>
  </dependencies>
</project>
"""

log = logging.getLogger(__name__)


class KafkaUnavailable(InputError):
    """The error that says why Apache Kafka cannot run on this machine."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"Apache Kafka cannot run here, because {cause}; {WHAT_TO_INSTALL}")
        self.cause = cause


@dataclass(frozen=True)
class KafkaInstall:
    """A Java program and the folder of Kafka's jars."""

    java: Path
    libs: Path

    def command(self, *words: str) -> list[str]:
        """The command that runs Java with Kafka on its class path."""
        return [str(self.java), "-cp", f"{self.libs}/*", *words]


def find_kafka(children: Children) -> KafkaInstall:
    """Kafka from KAFKA_HOME, else from the user's cache, where Maven puts it the first time."""
    if home := os.environ.get("KAFKA_HOME"):
        return KafkaInstall(libs=_libs_of(Path(home)), java=_find_java())
    java = _find_java()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache").absolute()
    libs = cache / "hushmeter" / f"kafka-{KAFKA_VERSION}"
    if not _has_kafka(libs):
        try:
            _fetch(libs, children)
        except OSError as error:
            raise KafkaUnavailable(f"its jars cannot be kept in {libs}: {error.strerror}") from None
    return KafkaInstall(java, libs)


def _has_kafka(libs: Path) -> bool:
    return any(libs.glob("kafka_2.*-[4-9].*.jar"))


def _libs_of(home: Path) -> Path:
    libs = home.absolute() / "libs"
    if not _has_kafka(libs):
        # Not a reason to fall back: the user asked for this Kafka.
        raise InputError(f"KAFKA_HOME is {home}, but its libs folder holds no Apache Kafka 4")
    return libs


def _find_java() -> Path:
    home = os.environ.get("JAVA_HOME")
    places = [shutil.which("java", path=f"{home}/bin") if home else None, shutil.which("java")]
    cause = "Java is not installed"
    for java in (Path(place).absolute() for place in places if place):
        version = _java_version(java)
        if version >= _MIN_JAVA:
            return java
        cause = f"Java {version} is too old" if version else f"{java} does not run"
    raise KafkaUnavailable(cause)


def _java_version(java: Path) -> int:
    """The major version, or 0 if the program does not say."""
    try:
        said = subprocess.run([java, "-version"], capture_output=True, timeout=60).stderr
    except (OSError, subprocess.TimeoutExpired):
        return 0
    match = re.search(rb'version "(?:1\.)?(\d+)', said)
    return int(match[1]) if match else 0


def _fetch(libs: Path, children: Children) -> None:
    """Fill `libs` in one step, so that an interrupted fetch leaves nothing half there."""
    maven = shutil.which("mvn")
    if not maven:
        raise KafkaUnavailable("Maven is not installed")
    libs.parent.mkdir(parents=True, exist_ok=True)
    with (libs.parent / "fetch.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if _has_kafka(libs):
            return
        log.info("fetching Apache Kafka %s (43 MB), once, into %s", KAFKA_VERSION, libs)
        draft = libs.parent / "fetching"
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        (draft / "pom.xml").write_text(_POM)
        goal = ["dependency:copy-dependencies", f"-DoutputDirectory={draft / 'libs'}"]
        child = children.start("mvn", [maven, "-B", "-q", "-f", str(draft / "pom.xml"), *goal])
        status = child.wait(_FETCH_TIMEOUT_S)
        child.kill()
        # Or else `up` would keep starting it again.
        children.all.remove(child)
        if status != 0 or not _has_kafka(draft / "libs"):
            kept = shutil.copy(child.log_path, libs.parent / "fetch.log")
            raise KafkaUnavailable(f"Maven could not fetch it (see {kept})")
        shutil.rmtree(libs, ignore_errors=True)
        (draft / "libs").rename(libs)
        shutil.rmtree(draft)
