# Rscript selection.R TABLE PENALTIES times cv.glmnet. It prints the CPU seconds, the penalty that
# it chose, the coefficients, and then the risks by time 6 of the first 500 rows.
# The table has time, event, w, fold, the clinical Z, and then the markers.
if (!suppressMessages(require(glmnet, quietly = TRUE))) quit(status = 3)
arguments <- commandArgs(TRUE)
table <- read.csv(arguments[1])
x <- as.matrix(table[-(1:4)])
y <- survival::Surv(table$time, table$event)
share <- (ncol(x) - 1) / ncol(x)
used <- system.time(
  fit <- cv.glmnet(x, y, family = "cox", weights = table$w, foldid = table$fold,
                   lambda = share * scan(arguments[2], quiet = TRUE),
                   penalty.factor = c(0, rep(1, ncol(x) - 1)))
)
curves <- survival::survfit(fit, s = "lambda.min", x = x, y = y, weights = table$w, newx = x[1:500, ])
cat(used[["user.self"]], fit$lambda.min / share, as.numeric(coef(fit, s = "lambda.min")),
    1 - summary(curves, times = 6)$surv, "\n")
