# Simulates a study of each design, and records the sizes and standard errors that lme4 gives.
# Run in this folder: Rscript make.R
suppressPackageStartupMessages({ library(lmerTest); library(splines) })
set.seed(2004)
control <- lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-10))
grid <- function(subjects, times) expand.grid(time = times, subject = sprintf("s%02d", 1:subjects))
halves <- function(d) ifelse(as.integer(d$subject) %% 2 == 0, "b", "a")
level <- function(d) rnorm(nlevels(d$subject))[d$subject]

parallel <- grid(10, c(0, 2, 6))[-c(5, 18), ]
parallel$group <- halves(parallel)
crossover <- merge(grid(7, c(0, 2, 6)), data.frame(group = c("a", "b")))
arms <- merge(grid(8, 0), data.frame(group = c("a", "b")))[-3, ]
own <- transform(grid(12, 1:5), time = round(runif(60, 0, 6), 2))
own$group <- halves(own)
own$time[own$subject %in% c("s01", "s02")][c(1, 2, 6, 7)] <- c(0, 6, 0, 6)
destructive <- expand.grid(time = c(0, 6), group = c("a", "b"), replicate = 1:4)[, 1:2]
destructive$subject <- factor(1:16)
crossed <- grid(16, c(0, 6))
crossed$group <- halves(crossed)
crossed$other <- ifelse(as.integer(crossed$subject) > 8, "y", "x")
dose <- grid(14, c(0, 2, 6))
dose$dose <- round(rnorm(14, 5, 2)[dose$subject] + rnorm(42), 2)
designs <- list(parallel = parallel, crossover = crossover, arms = arms, own = own,
                destructive = destructive, crossed = crossed, dose = dose, one = grid(6, c(0, 2, 6)))

rows <- samples <- NULL
for (name in names(designs)) {
  d <- designs[[name]]
  b <- if (is.null(d$group)) 1 else d$group == "b"
  d$y <- 10 + level(d) + rnorm(nrow(d), 0, 0.3) + 3 * b * (if (name == "arms") 1 else (d$time / 6)^2) *
    (if (name == "crossed") d$other == "y" else 1)
  if (name == "crossover") d$y <- d$y + rnorm(14, 0, 0.5)[interaction(d$subject, d$group)]
  if (name == "dose") d$y <- d$y + 0.9 * d$dose - 0.5 * ave(d$dose, d$subject)
  d$y <- round(d$y, 4)
  d$when <- factor(d$time)
  record <- function(question, group, fit, ...) {
    weights <- c(...)
    beta <- if (inherits(fit, "lm")) coef(fit) else fixef(fit)
    l <- setNames(numeric(length(beta)), names(beta))
    l[names(weights)] <- weights
    df <- if (inherits(fit, "lm")) fit$df.residual else contest1D(fit, l)$df
    margin <- qt(0.975, df) * sqrt(drop(l %*% as.matrix(vcov(fit)) %*% l))
    rows <<- rbind(rows, data.frame(design = name, question, group, estimate = signif(sum(l * beta), 8),
                                    margin = signif(margin, 8)))
  }
  mixed <- function(formula) lmer(formula, d, control = control)
  if (name %in% c("parallel", "crossover", "destructive")) {
    fit <- switch(name, parallel = mixed(y ~ group * when + (1 | subject)),
                  crossover = mixed(y ~ group * when + (1 | subject) + (1 | subject:group)),
                  destructive = lm(y ~ group * when, d))
    record("difference", "b", fit, groupb = 1, "groupb:when6" = 1)
    record("response", "b", fit, "groupb:when6" = 1)
    record("time", "b", fit, when6 = 1, "groupb:when6" = 1)
  }
  if (name == "arms") record("difference", "b", mixed(y ~ group + (1 | subject)), groupb = 1)
  if (name == "one") record("time", "all", mixed(y ~ when + (1 | subject)), when6 = 1)
  if (name == "crossed") {
    fit <- mixed(y ~ group * other * when + (1 | subject))
    record("interaction", "other y against x in b", fit, "groupb:othery" = 1, "groupb:othery:when6" = 1)
    record("response", "one b", fit, "groupb:when6" = 1, "groupb:othery:when6" = 0.5)
  }
  if (name == "dose") {
    d$mean <- ave(d$dose, d$subject)
    fit <- mixed(y ~ when + I(dose - mean) + when:mean + (1 | subject))
    record("dose", "within subjects", fit, "I(dose - mean)" = 1)
    record("dose", "between subjects", fit, "when0:mean" = 1 / 3, "when2:mean" = 1 / 3, "when6:mean" = 1 / 3)
  }
  if (name == "own") {
    knots <- sort(d$time)[round(59 * c(1, 2) / 3) + 1]
    curve <- function(time) ns(time, knots = knots, Boundary.knots = c(0, 6))
    d$curve <- curve(d$time)
    record("response", "b", mixed(y ~ group * curve + (1 | subject)),
           setNames(drop(curve(6)), paste0("groupb:curve", 1:3)))
  }
  for (column in c("group", "other", "dose")) if (is.null(d[[column]])) d[[column]] <- NA
  samples <- rbind(samples, cbind(design = name, d[c("subject", "group", "other", "time", "dose", "y")]))
}
write.csv(samples, "samples.csv", row.names = FALSE, quote = FALSE, na = "")
write.csv(rows, "sizes.csv", row.names = FALSE, quote = FALSE)
