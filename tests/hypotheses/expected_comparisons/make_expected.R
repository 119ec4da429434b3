# Run in this folder: Rscript make_expected.R
# The committed files come from R 4.2.2, survival 3.5-3 and cmprsk 2.2-11.
library(survival)
library(cmprsk)

colon <- read.csv("../../../msmjax/datasets/colon.csv")
# Times in quarters of a year make heavy ties.
coarse <- transform(colon, time1 = ceiling(time1 / 91), Stime = ceiling(Stime / 91))
tests <- events <- NULL
for (name in c("colon", "coarse")) for (strata in c("none", "sex")) {
  d <- get(name)
  d$layer <- if (strata == "sex") d$sex else 1
  # Two moves at one instant are a direct death.
  d$cause <- with(d, ifelse(event1 == 0, 0, ifelse(time1 == Stime & event == 1, 3, 2)))
  ends <- list(PFS = Surv(d$time1, d$event1), OS = Surv(d$Stime, d$event),
               relapse = Surv(d$time1, d$cause == 2))
  for (end in names(ends)) {
    fit <- survdiff(ends[[end]] ~ rx + strata(layer), d)
    gray <- switch(end,
      PFS = cuminc(d$time1, d$event1, d$rx, d$layer),
      OS = cuminc(d$Stime, d$event, d$rx, d$layer),
      relapse = cuminc(d$time1, d$cause, d$rx, d$layer))$Tests[1, ]
    key <- data.frame(data = name, strata = strata, endpoint = end)
    tests <- rbind(tests,
      cbind(key, test = "log-rank", statistic = fit$chisq, p_value = fit$pvalue),
      cbind(key, test = "gray", statistic = gray[["stat"]], p_value = gray[["pv"]]))
    events <- rbind(events, cbind(key, rx = levels(factor(d$rx)), n = as.vector(fit$n),
      observed = rowSums(cbind(fit$obs)), expected = rowSums(cbind(fit$exp))))
  }
}
write.csv(tests, "endpoints.csv", row.names = FALSE, quote = FALSE)
write.csv(events, "events.csv", row.names = FALSE, quote = FALSE)

# survdiff takes no delayed entry. The score test of the exact partial likelihood is the same test.
d <- read.csv("../../expected/reversible.csv")
d <- transform(d, group = factor(id %% 3), layer = id %% 2)
edges <- unique(d[d$to != "cens", c("from", "to")])
edges <- edges[order(edges$from, edges$to), ]
moves <- NULL
for (k in seq_len(nrow(edges))) {
  own <- d[d$from == edges$from[k], ]
  y <- Surv(own$entry, own$exit, own$to == edges$to[k])
  score <- function(formula) coxph(formula, own, ties = "exact", iter.max = 0)$score
  moves <- rbind(moves, cbind(edges[k, ], plain = score(y ~ group),
                              stratified = score(y ~ group + strata(layer))))
}
write.csv(moves, "moves.csv", row.names = FALSE, quote = FALSE)
