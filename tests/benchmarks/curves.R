# Prints the median CPU seconds of icenReg's ic_np, on a file of intervals as doubles.
# Usage: Rscript curves.R FILE ROWS REPEATS
arguments <- commandArgs(trailingOnly = TRUE)
if (!suppressMessages(require(icenReg, quietly = TRUE))) quit(status = 3)
intervals <- matrix(readBin(arguments[1], "double", 2 * as.integer(arguments[2])), ncol = 2, byrow = TRUE)
invisible(ic_np(intervals[1:200, ]))
cat(median(replicate(as.integer(arguments[3]), sum(system.time(ic_np(intervals))[1:2]))))
