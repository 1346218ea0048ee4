"""The demo's region, for a study that chains three families of methods."""

import shutil
import sys
from pathlib import Path

from caremarket.demo.region import simulate_region

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in simulate_region().items():
        table.to_csv(folder / f"{name}.csv", index=False)
    shutil.copy(Path(__file__).with_name("study.toml"), folder)
