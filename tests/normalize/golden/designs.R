# Simulates five more designs and records what lme4 and lmerTest make of them.
# Run in this folder: Rscript designs.R
suppressPackageStartupMessages({ library(lmerTest); library(splines) })
set.seed(14)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10),
                       check.conv.singular = "ignore")
grid <- function(...) expand.grid(..., stringsAsFactors = FALSE)
draw <- function(labels, sd) rnorm(length(unique(labels)), 0, sd)[factor(labels)]
ids <- sprintf("s%02d", 1:24)

own_times <- grid(time = 0:3 * 100, subject = ids[1:10])
own_times <- transform(own_times, time = time + sample(90, 40), group = rep(c("a", "b"), each = 20))
knots <- sort(own_times$time)[c(1, 14, 27, 40)]
factors <- grid(time = c(0, 1, 4), subject = ids[1:18])
factors$Genotype <- rep(c("wt", "ko"), each = 27)
factors$Diet <- rep(rep_len(c("chow", "fat", "sugar"), 18), each = 3)
factors$group <- paste(factors$Genotype, "/", factors$Diet)
designs <- list(
  own_times = list(own_times, "group * ns(time, knots = knots[2:3], Boundary.knots = knots[c(1, 4)])"),
  destructive = list(transform(grid(n = 1:4, time = 0:2, group = c("a", "b")), subject = ids)[-1],
                     "group * when"),
  factors = list(factors[-c(5, 30), ], "Genotype * Diet * when"),
  one_group = list(grid(time = c(0, 2, 6), subject = ids[1:8]), "when"),
  one_sample_an_arm = list(grid(group = c("a", "b"), subject = ids[1:10]), "group"))

sheets <- tests <- NULL
for (name in names(designs)) {
  d <- designs[[name]][[1]]
  d$Batch <- paste0("b", sample(rep_len(1:4, nrow(d))))
  d$y <- round(15 + draw(paste(d$group, d$time), 0.4) + draw(d$subject, 0.7) + draw(d$Batch, 0.8) +
                 rnorm(nrow(d), 0, 0.4), 4)
  columns <- c("subject", "group", "time", "Genotype", "Diet", "Batch", "y")
  sheet <- d
  sheet[setdiff(columns, names(d))] <- NA
  sheets <- rbind(sheets, cbind(design = name, sheet[columns]))

  if (!is.null(d$time)) d$when <- factor(d$time)
  random <- c("(1 | Batch)", if (anyDuplicated(d$subject)) "(1 | subject)")
  fit <- lmer(reformulate(c(designs[[name]][[2]], random), "y"), d, control = control)
  for (at in switch(name, own_times = knots, destructive = 0:2, one_sample_an_arm = NA)) {
    new <- data.frame(group = c("a", "b"), time = at, when = factor(at, 0:2))
    rows <- model.matrix(reformulate(designs[[name]][[2]]), new)
    t <- contest1D(fit, rows[2, ] - rows[1, ])
    tests <- rbind(tests, data.frame(design = name, effect = "b vs a", time = at,
                                     statistic = t$Estimate, se = t$`Std. Error`, df = t$df,
                                     p_mixed = t$`Pr(>|t|)`))
  }
  f <- anova(fit, type = 3)
  rownames(f) <- gsub(":", " × ", sub("when|ns\\(.*\\)", "time", rownames(f)))
  if (name == "own_times") f <- f[-1, ]  # R tests the groups at the first knot, not on average
  tests <- rbind(tests, data.frame(design = name, effect = rownames(f), time = NA,
                                   statistic = f$`F value`, se = NA, df = f$DenDF, p_mixed = f$`Pr(>F)`))
}
write.csv(sheets, "designs.csv", row.names = FALSE, quote = FALSE, na = "")
tests[4:7] <- lapply(tests[4:7], signif, 8)
write.csv(tests, "designs_tests.csv", row.names = FALSE, quote = FALSE, na = "")
