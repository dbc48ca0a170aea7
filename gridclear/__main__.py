from gridclear.cli.main import run

run()
