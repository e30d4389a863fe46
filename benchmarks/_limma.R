# limma's q-values for each data set in a folder: <n>.samples.csv and <n>.values (doubles, by sample).
suppressMessages({library(limma); library(splines)})
folder <- commandArgs(TRUE)[1]
tests <- commandArgs(TRUE)[-1]

f_test <- function(y, held, tested, ...) {
  design <- cbind(held, tested)
  kept <- sort(qr(design)$pivot[seq_len(qr(design)$rank)])
  fit <- suppressWarnings(lmFit(y, design[, kept], ...))
  coefficients <- which(kept > ncol(held))
  if (!length(coefficients)) return(rep(NA, nrow(y)))
  p <- suppressWarnings(eBayes(fit[, coefficients])$F.p.value)
  p.adjust(p, "BH")
}

for (file in list.files(folder, "samples.csv$", full.names = TRUE)) {
  samples <- read.csv(file, colClasses = c(subject = "factor", group = "factor"))
  stem <- sub("samples.csv$", "", file)
  y <- matrix(readBin(paste0(stem, "values"), "double", 1e8), ncol = nrow(samples))
  series <- interaction(samples$subject, samples$group, drop = TRUE)
  course <- if (length(unique(samples$time)) > nrow(samples) / 3) ns(samples$time, 3) else
    outer(samples$time, sort(unique(samples$time))[-1], "==") + 0
  held <- cbind(1, course)
  treated <- grepl("^b", samples$group)
  several <- nlevels(samples$group) > 2 && is.null(samples$other)
  if (several) {
    others <- lapply(levels(samples$group)[-1], function(level) (samples$group == level) * course)
  }
  if (!is.null(samples$other)) {
    held <- cbind(held, treated * held, samples$other * held)
    treated <- treated * samples$other
  }
  if (!is.null(samples$dose)) {
    treated <- samples$dose
    if (length(unique(treated)) > nlevels(series)) course <- matrix(1, nrow(samples))
  } else if (nlevels(samples$group) == 1) {
    treated <- 1
    held <- held[, 1, drop = FALSE]
  }
  if (length(unique(samples$batch)) > 1) held <- cbind(held, model.matrix(~ factor(samples$batch)))
  q <- sapply(tests, function(test) {
    responses <- if (several) do.call(cbind, others) else treated * course
    if (test == "paired") return(f_test(y, cbind(held, model.matrix(~series)), responses))
    tested <- treated * cbind(rep(1, nrow(samples)), course)
    if (!anyDuplicated(samples$subject)) return(f_test(y, held, tested))
    some <- if (test == "all features") y else y[seq(1, nrow(y), length.out = min(nrow(y), 60)), ]
    both <- cbind(held, tested)
    both <- both[, qr(both)$pivot[seq_len(qr(both)$rank)]]
    within <- suppressWarnings(duplicateCorrelation(some, both, block = samples$subject))
    f_test(y, held, tested, block = samples$subject, correlation = within$consensus.correlation)
  })
  write.csv(q, paste0(stem, "q.csv"), row.names = FALSE)
}
