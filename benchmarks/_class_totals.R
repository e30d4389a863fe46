# limma on a table of class totals: males against females at any time. Argument: a folder.
suppressMessages(library(limma))
folder <- commandArgs(TRUE)[1]
table <- read.csv(file.path(folder, "totals.csv"), check.names = FALSE)
time <- factor(table$time)
design <- model.matrix(~ 0 + time + time:factor(table$group))
gaps <- nlevels(time) + seq_len(nlevels(time))
fit <- eBayes(lmFit(t(table[, -(1:2)]), design))
result <- topTable(fit, coef = gaps, number = Inf, sort.by = "none")
names(result)[seq_along(gaps)] <- levels(time)
write.csv(result, file.path(folder, "limma.csv"))
