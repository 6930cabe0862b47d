# For each subcohort in a CSV file, the IPW and raked Cox estimates on the Wilms cohort.
# Raking is on the influence functions of a cohort fit with local histology for central.
suppressMessages(library(survey))
paths <- commandArgs(trailingOnly = TRUE)
subcohorts <- read.csv(paths[1])
cohort <- survival::nwtco
target <- Surv(edrel, rel) ~ factor(histol) + factor(stage) + I(age / 12)
stand_in <- coxph(Surv(edrel, rel) ~ factor(instit) + factor(stage) + I(age / 12), cohort)
cohort[paste0("u", 1:5)] <- resid(stand_in, "dfbeta")

rake <- function(subcohort) {
  cohort$sampled <- subcohort == 1 | cohort$rel == 1
  design <- twophase(list(~seqno, ~seqno), strata = list(NULL, ~rel), subset = ~sampled,
                     data = cohort, method = "approx")
  raked <- calibrate(design, ~ u1 + u2 + u3 + u4 + u5 + rel, phase = 2, calfun = "raking")
  coef(svycoxph(target, raked))
}
write.csv(rbind(coef(coxph(target, cohort)), t(sapply(subcohorts, rake))), paths[2], row.names = FALSE)
