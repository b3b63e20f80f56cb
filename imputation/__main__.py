from imputax._cli import main

main()
