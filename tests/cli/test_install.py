"""The library as others get it: installed, and used from outside the checkout."""

import os
import re
import shutil
import subprocess

import pytest
from conftest import BUILD, ROOT


def output_of(*words, **more):
    return subprocess.run([str(word) for word in words], stdout=subprocess.PIPE, text=True, check=True, **more).stdout


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    folder = tmp_path_factory.mktemp("prefix")
    output_of("cmake", "--install", BUILD, "--prefix", folder)
    return folder


def test_the_example_builds_with_pkg_config(prefix, tmp_path):
    (library,) = prefix.glob("lib*/libdcp.so")
    env = {**os.environ, "PKG_CONFIG_PATH": f"{library.parent}/pkgconfig", "LD_LIBRARY_PATH": str(library.parent)}
    flags = output_of("pkg-config", "--cflags", "--libs", "dcp", env=env).split()
    output_of(
        "cc", "-std=c11", "-Wall", "-Werror", ROOT / "examples/c/attend.c", *flags, "-pthread", "-o", tmp_path / "a"
    )
    assert "token 2999 has the output 1499.5" in output_of(tmp_path / "a", env=env)


def test_the_example_builds_with_cmake(prefix, tmp_path):
    shutil.copytree(ROOT / "examples/c", tmp_path / "source")
    output_of("cmake", "-S", tmp_path / "source", "-B", tmp_path / "build", f"-DCMAKE_PREFIX_PATH={prefix}")
    output_of("cmake", "--build", tmp_path / "build")
    assert "token 2999 has the output 1499.5" in output_of(tmp_path / "build/attend")


def test_the_installed_command_finds_its_library(prefix):
    assert "match the fp64 reference" in output_of(prefix / "bin/dcp", "run", "--lengths", 50, "--devices", 2)


def test_the_header_is_valid_cpp(prefix):
    output_of("c++", "-fsyntax-only", "-Wall", "-Wextra", "-Werror", "-x", "c++", prefix / "include/dcp/dcp.h")


def test_only_the_public_api_is_exported():
    headers = "".join(header.read_text() for header in (ROOT / "include/dcp").glob("*.h"))
    declared = re.findall(r"^DCP_API [^(]*?(\w+)\(", headers, re.MULTILINE)
    exported = output_of("nm", "-D", "--defined-only", "--format=just-symbols", BUILD / "libdcp.so").split()
    assert sorted(exported) == sorted(declared)


def test_the_library_needs_only_the_c_library():
    needed = re.findall(r"NEEDED\s+(\S+?)\.so", output_of("objdump", "-p", BUILD / "libdcp.so"))
    assert {name for name in needed if not name.startswith("ld-")} <= {"libc", "libm", "libpthread", "libdl"}


def test_without_its_mpi_part_the_command_says_so(prefix, tmp_path):
    shutil.copytree(prefix, tmp_path / "p", symlinks=True, ignore=shutil.ignore_patterns("libdcp_mpi.so"))
    words = [tmp_path / "p/bin/dcp", "run", "--lengths", "9", "--transport", "mpi"]
    done = subprocess.run(words, capture_output=True, text=True, check=False)
    assert (done.returncode, "MPI is not available" in done.stderr) == (2, True)
