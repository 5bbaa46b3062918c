"""Open a report in headless Chromium, wide and narrow, and fail if the page scrolls sideways.

Run: python bench/report_in_browser.py PAGE.html
"""

import argparse
import html
import re
import subprocess
import sys
import tempfile
from pathlib import Path

WIDTHS = (1100, 375)
"""In pixels: a laptop and a phone. Each is a frame, since a window cannot be so narrow."""
MEASURE = """<script>
onload = () => { document.body.textContent = [...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument;
  page.querySelectorAll("details").forEach(folded => { folded.open = true });
  const broken = [...page.images].filter(image => !image.naturalWidth).length;
  const root = page.documentElement;
  return `measured ${frame.width} ${root.scrollWidth - root.clientWidth} ${broken}`;
}).join(" ") };
</script>"""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("page", type=Path)
    parser.add_argument("--browser", default="chromium")
    arguments = parser.parse_args()
    report = html.escape(arguments.page.read_text(encoding="utf-8"))
    frames = "".join(
        f'<iframe width="{w}" height="800" srcdoc="{report}"></iframe>' for w in WIDTHS
    )
    with tempfile.TemporaryDirectory() as folder:
        holder = Path(folder, "frames.html")
        holder.write_text(f'<!DOCTYPE html><meta charset="utf-8">{MEASURE}{frames}', "utf-8")
        offline = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        command = [arguments.browser, "--headless", f"--user-data-dir={folder}/profile", *offline]
        run = subprocess.run(
            [*command, "--dump-dom", holder.as_uri()], capture_output=True, text=True, timeout=60,
            check=False,
        )  # fmt: skip
    found = re.findall(r"measured (\d+) (\d+) (\d+)", run.stdout)
    if len(found) != len(WIDTHS):
        sys.exit(f"the browser measured nothing:\n{run.stderr[-1000:]}")
    for width, overflow, broken in found:
        print(f"{width} px: {overflow} px of sideways overflow, {broken} broken pictures")
    return any(int(overflow) or int(broken) for _, overflow, broken in found)


if __name__ == "__main__":
    sys.exit(main())
