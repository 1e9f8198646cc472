import sys

from lica_nipype.cli.run import main

if __name__ == "__main__":
    sys.exit(main())
