"""Install the three source folders as the one package `imputax`.

The symbolic links in the checkout serve editors and type checkers only. Windows may check them out
as text files, so the build finds the packages in the real folders.
"""

from setuptools import find_packages, setup

FOLDERS = {"imputax": "imputation", "imputax.models": "models", "imputax.samplers": "samplers"}
LINKS = ("models", "models.*", "samplers", "samplers.*")

inner = [
    f"{package}.{name}"
    for package, folder in FOLDERS.items()
    for name in find_packages(folder, exclude=LINKS)
]
setup(package_dir=FOLDERS, packages=[*FOLDERS, *inner])
