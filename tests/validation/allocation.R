# optimall's Neyman allocation, for each column of influences. Exits with 3 if it is not installed.
if (!requireNamespace("optimall", quietly = TRUE)) quit(status = 3)
arguments <- commandArgs(trailingOnly = TRUE)
cohort <- read.csv(arguments[1])
members <- table(cohort$stratum)

neyman <- function(influence) {
  sizes <- 0 * members
  repeat {  # A stratum that is too small for its share is taken whole, and the rest share again.
    rest <- cohort[cohort$stratum %in% names(sizes)[sizes == 0], ]
    left <- as.integer(arguments[3]) - sum(sizes)
    found <- optimall::optimum_allocation(rest, "stratum", influence, nsample = left, method = "Neyman")
    strata <- as.character(found$strata)
    whole <- found$stratum_size >= found$npop
    if (!any(whole)) return(replace(sizes, strata, found$stratum_size))
    sizes[strata[whole]] <- found$npop[whole]
  }
}
write.csv(sapply(setdiff(names(cohort), "stratum"), neyman), arguments[2], row.names = FALSE)
