"""Measures of whole processes: start-up, compile time, peak memory, and peers that live apart."""

import argparse
import compileall
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jaxepi


def run(*arguments: str, cache: Path) -> tuple[float, float, str]:
    """Seconds, peak MiB and output of `python arguments`, with its caches in `cache`."""
    environment = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"}
    began = time.perf_counter()
    with subprocess.Popen(
        [sys.executable, *arguments],
        env=environment | {"XDG_CACHE_HOME": str(cache)},
        stdout=subprocess.PIPE,
        text=True,
    ) as process:
        assert process.stdout is not None
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise RuntimeError(f"python {' '.join(arguments)} failed")
    kibibytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return time.perf_counter() - began, kibibytes / 1024, output


def import_seconds(cache: Path) -> float:
    """For importing JAX and Diffrax. It also gives jaxepi the bytecode that pip gave them."""
    compileall.compile_dir(Path(jaxepi.__file__).parent, quiet=1)
    return min(run("-c", "import jax, diffrax", cache=cache)[0] for _ in range(3))


def summary(paths: int, steps: int, cache: Path) -> tuple[float, float]:
    """Seconds and peak MiB of `jaxepi simulate` on the workload."""
    flags = f"--paths {paths} --until 2 --dt {2 / steps} --points 5"
    # A child's peak starts from its parent's size, so a small process stands in between.
    code = (
        "import sys, pathlib; from experiments.speed.processes import run; "
        "print(*run(*sys.argv[2:], cache=pathlib.Path(sys.argv[1]))[:2])"
    )
    command = ["-m", "jaxepi", "simulate", "siqrs-fig3", *flags.split()]
    seconds, peak = map(float, run("-c", code, str(cache), *command, cache=cache)[2].split())
    return seconds, peak


def repeated_demo(cache: Path) -> tuple[float, float]:
    """Seconds for a repeated `jaxepi run`, and for importing JAX and Diffrax."""
    demo = ["-m", "jaxepi", "run", "sisv-4.2", "--out", str(cache / "demo")]
    imports = import_seconds(cache)
    _, *again = (run(*demo, cache=cache)[0] for _ in range(4))
    return min(again), imports


def read_options(description: str | None, *, quick: str, peers: str) -> argparse.Namespace:
    """The flags of a benchmark whose `peers` have environments of their own."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--quick", action="store_true", help=quick)
    parser.add_argument(
        "--peers",
        type=Path,
        default=Path("build", "peers"),
        help=f"the folder with the environments {peers}",
    )
    return parser.parse_args()


def python_of(folder: Path, package: str) -> Path | None:
    """That of the package's own environment in `folder`, if there is one."""
    python = (folder / package / "bin" / "python").absolute()
    return python if python.exists() else None


def ask_script(python: Path, script: str, question: dict, *arguments: str) -> list:
    """The JSON on the last line that a script of this folder prints, given `question` to read."""
    answer = subprocess.run(
        [python, "-I", Path(__file__).with_name(script), *arguments],
        input=json.dumps(question),
        env=os.environ | {"PATH": f"{python.parent}{os.pathsep}{os.environ['PATH']}"},
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return json.loads(answer.stdout.splitlines()[-1])
