"""The PostgreSQL port, with psql, the JDBC driver and pgx."""

from pathlib import Path

import pytest

from harness.maven import jars
from harness.process import CACHE, run

pytestmark = pytest.mark.wide(suite="drivers")
PROGRAMS = Path(__file__).parents[2] / "drivers"


@pytest.fixture
def variables(serve, sales):
    """The variables by which libpq and its like find the port."""
    names = {"dbname": "database"}
    given = serve("sales", "shops").postgres()
    return {f"PG{names.get(name, name).upper()}": str(value) for name, value in given.items()}


def test_psql_lists_and_describes_the_tables(variables):
    def psql(command):
        return run("psql", "--no-psqlrc", "-At", "-v", "ON_ERROR_STOP=1", "-c", command, env=variables).splitlines()

    assert psql("SELECT city, count(*) FROM sales JOIN shops USING (shop) GROUP BY 1 ORDER BY 1") == [
        "Lima|267",
        "Oslo|533",
    ]
    assert psql(r"\dt") == psql(r"\d") == ["public|sales|table|datacache", "public|shops|table|datacache"]
    assert [line.split("|")[1] for line in psql(r"\dt+ sh*")] == ["shops"]
    assert psql(r"\d shops") == ["shop|bigint|||", "city|text|||"]
    assert [line.split("|")[0] for line in psql(r"\d+ public.sales")] == ["id", "shop", "amount", "note", "day"]
    assert psql(r"\dn") == ["public|datacache"] and psql(r"\l")[0].startswith("datacache|datacache|UTF8|")
    assert psql(r"\df") == []


def test_jdbc_reads_metadata_prepares_fetches_in_parts_and_cancels(variables):
    driver = jars("postgresql-jdbc", "org.postgresql:postgresql:42.7.15")
    assert run("java", "-Duser.timezone=Asia/Tokyo", "-cp", f"{driver}/*", PROGRAMS / "Jdbc.java", env=variables).split(
        "\n"
    ) == [
        "schemas [information_schema, pg_catalog, public]",
        "tables [sales, shops]",
        "columns [id, shop, amount, note, day]",
        "types [int8, int8, int8, text, date]",
        "keys [] [] []",
        *["prepared [2026-12-02 150.50 2026-12-02T00:00Z]"] * 7,
        "fetched 800",
        "cancelled 57014",
        "valid true",
        "",
    ]


def test_pgx_infers_parameters_in_each_of_its_modes_and_cancels(variables):
    program = CACHE / "pgx-client"
    run("go", "build", "-C", PROGRAMS / "pgx", "-o", program, ".", env={"GOTELEMETRY": "off"})
    assert run(program, env=variables).splitlines() == [
        *["2026-12-02 66 4.5 [a]"] * 5,
        "batch 800 3",
        "cancelled 57014",
    ]
