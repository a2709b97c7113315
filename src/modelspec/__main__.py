from modelspec.cli.main import main

main()
