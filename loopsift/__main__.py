from loopsift.cli import main

main()
