from fecstream.cli.main import main

main()
