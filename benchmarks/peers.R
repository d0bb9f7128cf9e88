# Usage: Rscript peers.R PACKAGE DATA.csv. Prints the seconds that the fit took, then the estimates.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
data <- read.csv(arguments[2])

by_ltmle <- function() {
  times <- unique(data$t)
  thetas <- seq(-1, 1, length.out = 10)
  wide <- data[data$t == 0, "V", drop = FALSE]
  for (k in times) wide[paste0(c("L", "A"), k)] <- data[data$t == k, c("L", "A")]
  wide$Y <- data$Y[data$t == 0]
  markers <- paste0("L", times)
  treatments <- paste0("A", times)
  fit <- ltmleMSM(
    wide, Anodes = treatments, Lnodes = markers[-1], Ynodes = "Y",
    Qform = setNames(paste0("Q.kplus1 ~ V + ", markers, " * ", treatments), c(markers[-1], "Y")),
    gform = paste0(treatments, " ~ V + ", markers), gbounds = c(0, 1),
    regimes = 1 * outer(unname(as.matrix(wide[markers])), thetas, "<="), working.msm = "Y ~ theta",
    summary.measures = array(thetas, c(10, 1, 1), list(NULL, "theta", NULL)),
    msm.weights = NULL, estimate.time = FALSE, variance.method = "ic"
  )
  summary(fit)$cmat[, "Estimate"]
}

by_dtrreg <- function() {
  terms <- list(~X1, ~X2, ~X3)
  fit <- DTRreg(
    data$Y, terms, list(A1 ~ X1, A2 ~ X2, A3 ~ X3), terms, data = data, method = "gest", weight = "none",
    var.estim = "bootstrap", bootstrap.controls = list(B = 500L)
  )
  unlist(fit$psi)
}

fit <- if (arguments[1] == "ltmle") by_ltmle else by_dtrreg
seconds <- system.time(invisible(capture.output(estimates <- suppressMessages(fit()))))[["elapsed"]]
cat(sprintf("%.12g", c(seconds, estimates)))
