"""`tools/check-packages`: installs Goldrush as its users do, on hosts made for the purpose.

Start with `__main__.py`, which lists the checks. `image.py` builds a Debian root file system, and
`hosts.py` boots containers from it. `installs.py` tries pip and the package, `manual.py` runs the
commands of the deployment page as they are written, and `vagrant.py` tries the Vagrant scripts.
"""
