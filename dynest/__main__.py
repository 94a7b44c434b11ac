from dynest.cli.main import main

main()
