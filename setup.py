"""Installs alice/, bob/ and common/ inside qkdpost, and builds common/SUBJECT/c/NAME/ as the module SUBJECT._NAME."""

from pathlib import Path

from setuptools import Extension, find_packages, setup

INSIDE = ("alice", "bob", "common")
SHARED_HEADERS = Path("common/kernels/c")


def extension(folder: Path) -> Extension:
    return Extension(
        f"qkdpost.common.{folder.parts[1]}._{folder.name}",
        sources=sorted(path.as_posix() for path in folder.glob("*.c")),
        depends=sorted(path.as_posix() for place in (folder, SHARED_HEADERS) for path in place.glob("*.h")),
        include_dirs=[SHARED_HEADERS.as_posix()],
        define_macros=[("Py_LIMITED_API", "0x030B0000")],
        extra_compile_args=["-O3", "-std=c11", "-Wall", "-Wextra", "-fvisibility=hidden"],
        py_limited_api=True,
    )


setup(
    packages=sorted(
        {*find_packages(include=["qkdpost*"])}
        | {f"qkdpost.{name}" for name in find_packages(include=[f"{top}*" for top in INSIDE])}
    ),
    package_dir={"qkdpost": "qkdpost"} | {f"qkdpost.{name}": name for name in INSIDE},
    ext_modules=[extension(folder) for folder in sorted(Path("common").glob("*/c/*")) if folder.is_dir()],
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
