# Rscript glmnet.R TABLE TIME ALPHA LAMBDA prints the coefficients, and then the first rows' risks.
# The table has time, event, w, the clinical Z, and then the markers.
if (!suppressMessages(require(glmnet, quietly = TRUE))) quit(status = 3)
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
numbers <- as.numeric(arguments[-1])
x <- as.matrix(table[-(1:3)])
y <- survival::Surv(table$time, table$event)
fit <- glmnet(x, y, "cox", weights = table$w, alpha = numbers[2], lambda = numbers[3],
              penalty.factor = c(0, rep(1, ncol(x) - 1)), thresh = 1e-12)
curves <- survival::survfit(fit, x = x, y = y, weights = table$w, newx = x[1:50, ])
cat(as.numeric(coef(fit)), 1 - summary(curves, times = numbers[1])$surv, "\n")
