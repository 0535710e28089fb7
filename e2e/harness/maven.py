"""Java libraries from Maven Central."""

from pathlib import Path

from harness.process import CACHE, run

POM = """<project><modelVersion>4.0.0</modelVersion><groupId>e2e</groupId><artifactId>jars</artifactId>
<version>1</version><dependencies>{}</dependencies></project>"""
DEPENDENCY = "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>{}</dependency>"
NOTHING_ELSE = "<exclusions><exclusion><groupId>*</groupId><artifactId>*</artifactId></exclusion></exclusions>"


def jars(name: str, *coordinates: str, alone: bool = False) -> Path:
    """A directory with each GROUP:ARTIFACT:VERSION and, unless `alone`, what it needs. They are downloaded once."""
    directory = CACHE / name
    if not (directory / "jars").exists():
        directory.mkdir(parents=True, exist_ok=True)
        dependencies = "".join(DEPENDENCY.format(*each.split(":"), NOTHING_ELSE * alone) for each in coordinates)
        (directory / "pom.xml").write_text(POM.format(dependencies))
        run("mvn", "-B", "-q", "-f", directory / "pom.xml", "dependency:copy-dependencies")
        (directory / "target/dependency").rename(directory / "jars")
    return directory / "jars"
