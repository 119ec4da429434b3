# Writes every CSV file in this folder. Run it here: Rscript make_expected.R
suppressMessages({
  library(survival)
  library(mstate)
  library(msm)
})
save <- function(frame, name) write.csv(frame, name, row.names = FALSE, quote = FALSE)
tight <- coxph.control(eps = 1e-12, toler.chol = 1e-13, iter.max = 100)

# Cox models ---------------------------------------------------------------------------------------

colon <- read.csv("../../../msmjax/datasets/colon.csv")
colon <- colon[colon$Stime %% 1 == 0, ]
colon$id <- seq_len(nrow(colon))
colon$rx <- factor(colon$rx, c("Obs", "Lev", "Lev+5FU"))
ill <- colon$time1 < colon$Stime
stays <- rbind(
  cbind(colon, entry = 0, exit = colon$time1, from = 1, to = ifelse(ill, 2, 3 * colon$event)),
  cbind(colon, entry = colon$time1, exit = colon$Stime, from = 2, to = 3 * colon$event)[ill, ]
)

# States 1 to 3 are all connected, so that a subject has many rows in one model.
reversible <- read.csv("../../expected/reversible.csv")
reversible$x <- reversible$id %% 7
reversible$z <- (reversible$id + reversible$from) %% 3

coefficients <- function(name, rows, terms, model, ties, weighted) {
  rows$w <- if (weighted) 0.5 + rows$id %% 4 else 1
  if (model == "semi-markov") rows <- transform(rows, exit = exit - entry, entry = 0)
  if (model == "time-dependent") {
    rows <- transform(rows, state = factor(from), from = "any", to = ifelse(to == 3, 3, 0))
    terms <- paste("state +", terms)
  }
  edges <- unique(rows[!rows$to %in% c(0, "cens"), c("from", "to")])
  edges <- edges[order(edges$from, edges$to), ]
  do.call(rbind, Map(function(h, j) {
    part <- rows[rows$from == h, ]
    part$moved <- part$to == j
    fit <- coxph(as.formula(paste("Surv(entry, exit, moved) ~", terms)), part,
      weights = w, cluster = id, ties = ties, control = tight
    )
    data.frame(
      data = name, model, ties, weighted, from_state = h, to_state = j, term = names(coef(fit)),
      coef = coef(fit), model_error = sqrt(diag(fit$naive.var)), robust_error = sqrt(diag(fit$var)),
      log_likelihood = fit$loglik[2]
    )
  }, edges$from, edges$to))
}
save(rbind(
  coefficients("colon", stays, "rx + sex + age", "markov", "efron", FALSE),
  coefficients("colon", stays, "rx + sex + age", "markov", "breslow", FALSE),
  coefficients("colon", stays, "rx + sex + age", "markov", "efron", TRUE),
  coefficients("colon", stays, "rx + sex + age", "semi-markov", "efron", FALSE),
  coefficients("colon", stays, "rx + sex + age", "time-dependent", "efron", FALSE),
  coefficients("reversible", reversible, "x + z + I(x^2) + x:z", "markov", "efron", FALSE),
  coefficients("reversible", reversible, "x + z + I(x^2) + x:z", "markov", "efron", TRUE)
), "coxph.csv")

# Predictions --------------------------------------------------------------------------------------

graph <- trans.illdeath()
expanded <- function(rows) {
  attr(rows, "trans") <- graph
  class(rows) <- c("msdata", "data.frame")
  expand.covs(rows, c("rx", "sex", "age"), longnames = FALSE)
}
long <- expanded(do.call(rbind, Map(function(k, h, j) {
  transform(stays[stays$from == h, ], trans = k, status = as.numeric(to == j), to = j)
}, 1:3, c(1, 1, 2), c(2, 3, 3))))
terms <- paste(outer(c("rx1", "rx2", "sex", "age"), 1:3, paste, sep = "."), collapse = " + ")
patients <- data.frame(
  rx = factor(c("Obs", "Lev+5FU"), levels(colon$rx)), sex = c(1, 0), age = c(70, 45)
)
times <- c(365, 800, 1825, 2500)
predictions <- NULL
for (ties in c("efron", "breslow")) {
  fit <- coxph(as.formula(paste("Surv(entry, exit, status) ~ strata(trans) +", terms)), long,
    ties = ties, control = tight
  )
  for (patient in 1:2) {
    new <- expanded(cbind(patients[rep(patient, 3), ], trans = 1:3, strata = 1:3))
    hazards <- msfit(fit, new, trans = graph, variance = FALSE)
    for (s in c(0, 365)) {
      p <- probtrans(hazards, s, variance = FALSE)
      for (h in 1:2) for (j in h:3) {
        predictions <- rbind(predictions, data.frame(
          ties, patient, s, time = times, from_state = h, to_state = j,
          estimate = p[[h]][findInterval(times, p[[h]]$time), paste0("pstate", j)]
        ))
      }
    }
  }
}
save(predictions, "probtrans.csv")

# Panel data ---------------------------------------------------------------------------------------

visits <- with(cav, data.frame(id = PTNUM, time = round(years, 6), state, sex))
save(visits, "cav.csv")
start <- rbind(c(0, 1, 0, 1), c(1, 0, 1, 1), c(0, 1, 0, 1), 0) / 10
panel <- function(model, ...) {
  fit <- msm(state ~ time, id, visits, start,
    center = FALSE, control = list(fnscale = 4000, reltol = 1e-15, maxit = 10000), ...
  )
  at <- if (fit$qcmodel$ncovs) list(sex = 1) else "mean"
  q <- qmatrix.msm(fit, at)
  edges <- which(t(start) > 0, arr.ind = TRUE)[, 2:1]
  rows <- function(quantity, estimate, lower = NA, upper = NA) {
    data.frame(model, quantity, estimate, lower, upper)
  }
  sojourn <- sojourn.msm(fit, at)
  ratios <- if (fit$qcmodel$ncovs) hazard.msm(fit)$sex
  rbind(
    rows("log_likelihood", -fit$minus2loglik / 2),
    rows("intensity", q$estimates[edges], q$L[edges], q$U[edges]),
    rows("sojourn", sojourn$estimates, sojourn$L, sojourn$U),
    rows("p5", as.vector(t(pmatrix.msm(fit, 5, covariates = at)[1:3, ]))),
    if (!is.null(ratios)) rows("hazard_ratio", ratios[, "HR"], ratios[, "L"], ratios[, "U"])
  )
}
save(rbind(
  panel("exact deaths", deathexact = 4),
  panel("deaths at visits"),
  panel("sex", deathexact = 4, covariates = list("1-2" = ~sex, "1-4" = ~sex, "2-3" = ~sex))
), "msm-cav.csv")
