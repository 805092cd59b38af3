"""The main job, on the paper's example: fit, summary, missed events and a picture."""

import sys
from pathlib import Path

import pointgap as pg


def run(picture: Path) -> None:
    """Print the results and save the picture."""
    import matplotlib.pyplot as plt

    events = pg.datasets.erlang_example()
    print(events, end="\n\n", flush=True)
    fit = pg.fit(events, pg.Renewal("gamma"), seed=1)
    print(fit, end="\n\n")
    print("Events missed, with a 90% interval:", fit.missed().round({"mean": 1}), sep="\n")
    fit.plot()
    picture.parent.mkdir(parents=True, exist_ok=True)
    plt.savefig(picture, dpi=130)
    plt.close()
    print(f"\nThe picture is in {picture}")


if __name__ == "__main__":
    run(Path(sys.argv[1] if len(sys.argv) > 1 else "pointgap-demo.png"))
