import subprocess
from pathlib import Path

from harness import tpch
from harness.process import Server, binary, eventually


def test_the_demo_compares_reads_and_its_lines_work_when_pasted(scratch):
    with Server([binary("demo")], scratch / "log") as demo:
        eventually(lambda: "Ctrl-C" in demo.log.read_text(), 60)
        output = demo.log.read_text()
        assert output.count("ms origin") == output.count("ms memory") == 4
        sql, shell = (output.split(title)[1].split("\n\n")[0] for title in ("In DuckDB:", "With the AWS CLI:"))
        assert sum(row[1] for row in tpch.connect().execute(sql).fetchall()) == 1_500_000
        assert subprocess.check_output(["sh", "-ec", shell], text=True).count("data.parquet") == 4
    assert demo.process.returncode == 0
    assert not Path(output.split("The agent reloads ")[1].split()[0]).exists()
