"""Reading the folder of MadGraph's "output standalone". Its Fortran is read, and never run."""
