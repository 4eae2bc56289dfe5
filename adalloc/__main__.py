from adalloc.cli import main

main()
