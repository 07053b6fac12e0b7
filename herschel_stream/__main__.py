from herschel_stream.cli import main

main()
