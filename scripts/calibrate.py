"""`fedcpu calibrate run` as a script. It takes the same arguments."""

import sys

from fedcpu._cli.main import main

if __name__ == "__main__":
    sys.argv[1:1] = ["calibrate", "run"]
    main()
