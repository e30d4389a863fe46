# Simulates three designs and records what lme4, lmerTest, emmeans and qvalue make of them.
# Run in this folder: Rscript make.R
suppressPackageStartupMessages({ library(lmerTest); library(emmeans); library(qvalue) })
set.seed(2012)
emm_options(lmer.df = "satterthwaite", msg.interaction = FALSE)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10),
                       check.conv.singular = "ignore")
save <- function(table, name) {
  numbers <- vapply(table, is.double, TRUE)
  table[numbers] <- lapply(table[numbers], signif, 8)
  write.csv(table, paste0(name, ".csv"), row.names = FALSE, quote = FALSE, na = "")
}
draw <- function(labels, sd) rnorm(length(unique(labels)), 0, sd)[factor(labels)]
shuffled <- function(prefix, levels, n) paste0(prefix, sample(rep_len(seq_len(levels), n)))

crossed <- data.frame(subject = sprintf("s%02d", c(1:24, 1:16)))
crossed$group <- rep_len(c("a", "b", "c"), 24)[c(1:24, 1:16)]
crossed$Operator <- shuffled("o", 4, 40)
course <- expand.grid(time = c(0, 2, 6), subject = sprintf("s%02d", 1:18), stringsAsFactors = FALSE)
course$group <- rep(c("a", "b", "c"), each = 18)
course$Sex <- rep(shuffled("x", 2, 18), each = 3)
course <- course[-sample(54, 5), ]
crossover <- expand.grid(time = c(0, 1, 3), group = c("a", "b"), subject = sprintf("s%02d", 1:8),
                         stringsAsFactors = FALSE)

# `removed` are the confounders. `kept` are the subject terms of the model that normalizes, and
# `added` those that only the model that tests has.
designs <- list(
  crossed = list(data = crossed, cells = "group", fixed = "Mass",
                 removed = c("Batch", "Operator"), kept = NULL, added = "Subject"),
  course = list(data = course, cells = "group * when", fixed = c("Mass", "Sex"),
                removed = "Batch", kept = "Subject", added = NULL),
  crossover = list(data = crossover, cells = "group * when", fixed = "Mass",
                   removed = "Batch", kept = c("Subject", "Series"), added = NULL))

out <- list()
add <- function(name, rows) out[[name]] <<- rbind(out[[name]], rows)
for (name in names(designs)) {
  design <- designs[[name]]
  d <- design$data
  n <- nrow(d)
  d$Batch <- shuffled("b", 5, n)
  d$Mass <- round(rnorm(n, 25, 4), 1)
  sheet <- normalized <- cbind(sample = sprintf("r%02d", 1:n), d)
  normalized <- normalized["sample"]
  timed <- "time" %in% names(d)
  d <- transform(d, Subject = subject, Series = paste(subject, group))
  if (timed) d$when <- factor(d$time)
  random <- c(design$removed, design$kept, design$added)
  for (number in 1:8) {
    feature <- paste0("f", number)
    # The eight features run through every choice of which three variances are truly zero.
    sds <- c(1, 0.7, 0.5) * as.integer(intToBits(number - 1))[1:3]
    y <- 15 + 0.05 * d$Mass + draw(paste(d$group, d$time), 0.4) + rnorm(n, 0, 0.4)
    for (k in seq_along(random)) y <- y + draw(d[[random[k]]], sds[k])
    y[sample(n, number %% 4 * 2)] <- NA
    sheet[[feature]] <- d$y <- round(y, 4)
    seen <- d[!is.na(y), ]
    seen$Mass <- as.numeric(scale(seen$Mass))
    if ("Sex" %in% names(seen)) seen$Sex <- as.numeric(scale(seen$Sex == "x2"))
    model <- function(terms) lmer(
      reformulate(c(design$cells, design$fixed, sprintf("(1 | %s)", terms)), "y"), seen,
      control = control)
    first <- model(c(design$removed, design$kept))
    full <- model(random)

    seen$z <- seen$y - drop(as.matrix(seen[design$fixed]) %*% fixef(first)[design$fixed])
    for (term in design$removed) seen$z <- seen$z - ranef(first)[[term]][seen[[term]], 1]
    normalized[[feature]] <- replace(y, !is.na(y), seen$z)
    parts <- as.data.frame(VarCorr(first))
    add("variances", data.frame(design = name, feature, component = parts$grp, variance = parts$vcov))

    means <- emmeans(full, if (timed) ~ group | when else ~group, data = seen)
    pairs <- as.data.frame(contrast(means, "revpairwise", adjust = "tukey"))
    pairs$time <- if (timed) as.numeric(as.character(pairs$when)) else NA
    pairs$p_tukey <- NA
    for (at in unique(pairs$time)) {
      subjects <- aggregate(z ~ subject + group, if (timed) seen[seen$time == at, ] else seen, mean)
      hsd <- TukeyHSD(aov(z ~ group, subjects))$group
      rows <- pairs$time %in% at
      pairs$p_tukey[rows] <- hsd[gsub(" ", "", pairs$contrast[rows]), "p adj"]
    }
    add("contrasts", with(pairs, data.frame(
      design = name, feature, group = substr(contrast, 1, 1), reference = substr(contrast, 5, 5),
      time, difference = estimate, se = SE, df, p_mixed = p.value, p_tukey)))
    f <- anova(full, type = 3)
    f <- f[!rownames(f) %in% design$fixed, ]
    add("effects", data.frame(design = name, feature, effect = sub("when", "time", rownames(f)),
                              f = f$`F value`, df_numerator = f$NumDF, df = f$DenDF,
                              p_mixed = f$`Pr(>F)`))
  }
  save(sheet, name)
  save(normalized, paste0(name, "_normalized"))
}
for (name in names(out)) save(out[[name]], name)

q <- NULL
for (nulls in c(60, 110, 150)) {
  p <- signif(c(runif(nulls), rbeta(150 - nulls, 0.3, 6)), 6)
  fit <- qvalue(p, lambda = seq(0, 0.9, 0.05))
  q <- rbind(q, data.frame(nulls, p, q = fit$qvalues, pi0 = fit$pi0))
}
save(q, "qvalues")
packages <- c("lme4", "lmerTest", "emmeans", "qvalue")
save(data.frame(package = packages, version = sapply(packages, function(x) format(packageVersion(x)))),
     "versions")
