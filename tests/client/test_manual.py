"""The Python examples of the integration page, against a real server."""

import re
import subprocess
import sys

from servers import serve
from support import ROOT, oracle


def test_the_examples_print_what_they_promise(linear_model, tmp_path):
    oracle("tritonclient.http")
    linear_model.save(tmp_path / "model.json")
    page = (ROOT / "docs/integration.md").read_text(encoding="utf-8")
    with serve("--model", tmp_path / "model.json") as server:
        blocks = re.findall(r"```python\n(.*?)```", page.replace(":8000", f":{server.port}"), re.S)
        script = "import pandas\npandas.options.display.max_columns = None\n" + "\n".join(blocks)
        printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    answer = linear_model.predict({"Age": 54, "HR": 112, "SBP": 95}, level=0.8)
    assert printed.startswith(f"True {answer.interval} {answer.risk_below['100']}\n1 Temp\n")
    assert re.search(r"bed 1 +a1 +0\.\d+ .*\nbed 2 +a2 +NaN", printed)
    assert "worsening True" in printed
    assert "synthetic [ True  True]" in printed
