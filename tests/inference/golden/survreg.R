# Remakes censored.csv and survreg.csv. Run it in this folder: Rscript survreg.R
library(survival)
set.seed(1)
d <- data.frame(group = rep(c("a", "b", "c"), each = 12), batch = 1:2, mass = round(rnorm(36), 2))
d$limit <- c(10, 10.6)[d$batch]
y <- round(10 + c(a = 0, b = 1, c = 2)[d$group] + 0.5 * d$mass + rnorm(36, sd = 1.3), 3)
d$value <- ifelse(y < d$limit, NA, y)
fit <- survreg(Surv(pmax(y, limit), y >= limit, type = "left") ~ group + mass, d, dist = "gaussian")
write.csv(d, "censored.csv", row.names = FALSE)
write.csv(
  data.frame(estimate = coef(fit), se = sqrt(diag(vcov(fit)))[1:4], scale = fit$scale),
  "survreg.csv", row.names = FALSE
)
