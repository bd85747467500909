"""Make an environment for each peer, as .venv-ptychi and .venv-cdtools.

python -m benchmarks.peers.environments [ptychi] [cdtools]
"""

import subprocess
import sys
import venv

from benchmarks.bench import ROOT

_TORCH = "torch==2.13.0"
# Pty-Chi goes in without its requirements, which hold development tools and a torchvision that no run needs.
INSTALLS = {
    "ptychi": [
        [_TORCH, "pandas", "pydantic", "scikit-image", "scikit-learn", "tqdm", "pytest", "hypothesis"],
        ["--no-deps", "ptychi==2.2.0"],
        ["--editable", str(ROOT)],
    ],
    "cdtools": [[_TORCH, "cdtools-py==0.3.2"]],
}


def make(peer: str) -> None:
    folder = ROOT / f".venv-{peer}"
    done = folder / "installed"
    if done.exists() and done.read_text() == repr(INSTALLS[peer]):
        return
    venv.create(folder, with_pip=True, symlinks=True)
    for arguments in INSTALLS[peer]:
        subprocess.run([folder / "bin" / "python", "-m", "pip", "install", "--quiet", *arguments], check=True)
    done.write_text(repr(INSTALLS[peer]))


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(INSTALLS):
        sys.exit(f"there is no peer {unknown.pop()!r}; there are {', '.join(INSTALLS)}")
    for name in sys.argv[1:] or INSTALLS:
        make(name)
