"""How results are shown: tables, printouts and plots."""
