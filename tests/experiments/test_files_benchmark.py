import subprocess
import sys
from pathlib import Path


def test_the_quick_run_agrees_with_pandas_and_refuses_the_large_file():
    command = [sys.executable, "-m", "experiments.benchmarks.files", "--quick"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("2,000 rows") == 5
    assert "past the limit: refused" in done.stdout
