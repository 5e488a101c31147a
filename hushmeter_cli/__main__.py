import sys

from hushmeter_cli.main import main

sys.exit(main())
