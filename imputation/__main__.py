from imputax._cli import run

run()
