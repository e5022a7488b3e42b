from rto_service.cli import main

main()
