from edgehsi.cli.main import main

main()
