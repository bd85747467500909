"""Make the environment of a host or a peer as .venv-NAME, for the tests and the benchmarks alike.

python -m benchmarks.peers.environments [tike] [ptychi] [cdtools] [hotopy] [ptylab] [phaser] [gpu]

Without a name it makes those of the benchmarks' peers.
"""

import subprocess
import sys
import venv

from benchmarks.bench import PEERS, ROOT

_TORCH, _CDTOOLS = "torch==2.13.0", "cdtools-py==0.3.2"
_PYTEST = ["hypothesis", "pytest", "pytest-xdist"]
_TESTED = ["--editable", str(ROOT), *_PYTEST]
_MPI = ["mpi4py", "mpich"]
# The hosts go in without their requirements: CuPy for Tike, development tools and torchvision for Pty-Chi.
_TIKE = ["--no-deps", "tike==0.26.0"]
INSTALLS = {
    "tike": [[*_TESTED, "numpy<2", *_MPI], _TIKE],
    # The CuPy that users get. It needs NumPy 2, on which Tike runs despite its pin.
    "gpu": [["--editable", f"{ROOT}[cuda]", *_PYTEST, *_MPI], _TIKE],
    # CDTools is here for the test of the files that it writes, which saves the tests a second torch.
    "ptychi": [
        [*_TESTED, _TORCH, _CDTOOLS, "pandas", "pydantic", "scikit-learn", "tqdm"],
        ["--no-deps", "ptychi==2.2.0"],
    ],
    "cdtools": [[_TORCH, _CDTOOLS]],
    "hotopy": [[_TORCH, "hotopy==0.26"]],
    "ptylab": [["ptylab==0.3.7"]],
    "phaser": [["phaserem==0.3.1", "jax", "optax"]],
}


def make(name: str) -> None:
    folder = ROOT / f".venv-{name}"
    done, recipe = folder / "installed", f"{INSTALLS[name]}\n{(ROOT / 'pyproject.toml').read_text()}"
    if done.exists() and done.read_text() == recipe:
        return
    print(f"Installing {folder.name}", flush=True)
    venv.create(folder, with_pip=True, symlinks=True)
    pip = [str(folder / "bin" / "python"), "-m", "pip", "install", "--quiet", "--no-compile"]
    for arguments in INSTALLS[name]:
        if subprocess.run([*pip, *arguments]).returncode:
            sys.exit(f"pip could not install {' '.join(arguments)} into {folder}")
    done.write_text(recipe)


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(INSTALLS):
        sys.exit(f"there is no environment {unknown.pop()!r}; there are {', '.join(INSTALLS)}")
    for name in sys.argv[1:] or PEERS:
        make(name)
