"""Builds the compiled loops, which needs a C compiler, as building python-lzf does.

If they fail to compile on some platform, the package still installs and runs their Python twins.
"""

from glob import glob

from setuptools import Extension, setup

# With Cython installed, setuptools translates the .pyx itself.
loops = Extension(
    "replnode.native._loops",
    sources=["replnode/native/_loops.pyx"],
    depends=glob("replnode/native/*.pxi"),
    extra_compile_args=["-O2", "-g0"],
    optional=True,
)

setup(ext_modules=[loops])
